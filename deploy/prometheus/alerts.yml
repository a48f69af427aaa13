# Examples. They expect a scrape job named pumphouse that takes every daemon, standbys included.
groups:
  - name: pumphouse
    rules:
      - alert: PumphouseDown
        expr: up{job="pumphouse"} == 0 or pumphouse_healthy == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The daemon at {{ $labels.instance }} is down or stalled."
      - alert: PumphouseNobodyInCommand
        # A site whose daemons have all gone has no series left, so this looks back for it.
        expr: >
          max by (site) (last_over_time(pumphouse_active[1d])) >= 0
          unless on (site) (pumphouse_active * pumphouse_healthy == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No daemon commands {{ $labels.site }}, so its pumps are on local control."
      - alert: PumphouseSupplyAtRisk
        expr: pumphouse_supply{supply="at_risk"} == 1
        labels: {severity: critical}
        annotations:
          summary: "Supply is at risk at {{ $labels.site }}."
      - alert: PumphouseCriticalAlarm
        expr: pumphouse_alarm{severity="critical"} == 1
        for: 1m
        annotations:
          summary: "{{ $labels.key }} at {{ $labels.site }}. See the runbook."
      - alert: PumphouseStandingWarning
        expr: pumphouse_alarm{severity="warning"} == 1
        for: 30m
        annotations:
          summary: "{{ $labels.key }} at {{ $labels.site }}. See the runbook."
      - alert: PumphouseNotFollowingPlan
        expr: pumphouse_rung{rung="plan"} == 0 and on (site, instance) pumphouse_mode{mode="auto"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} has had no fresh plan for half an hour."
      - alert: PumphouseNotReady
        expr: pumphouse_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The daemon at {{ $labels.instance }} cannot command or take over. Its /readyz says why."

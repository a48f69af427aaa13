rule_files: [../../deploy/prometheus/alerts.yml]
tests:
  - name: a well site with a standby, whose daemons then both vanish
    interval: 1m
    input_series:
      - {series: 'pumphouse_active{site="a", instance="1"}', values: 1x10 stale}
      - {series: 'pumphouse_healthy{site="a", instance="1"}', values: 1x10 stale}
      - {series: 'pumphouse_active{site="a", instance="2"}', values: 0x10 stale}
      - {series: 'pumphouse_healthy{site="a", instance="2"}', values: 1x10 stale}
      - {series: 'pumphouse_ready{site="a", instance="1"}', values: 1x10 stale}
      - {series: 'pumphouse_supply{site="a", instance="1", supply="at_risk"}', values: 0x10 stale}
      - {series: 'up{job="pumphouse", instance="1"}', values: 1x10 0x10}
    promql_expr_test:
      - {eval_time: 9m, expr: ALERTS, exp_samples: []}
      - eval_time: 15m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="PumphouseDown"}', value: 1}
          - {labels: '{alertname="PumphouseNobodyInCommand"}', value: 1}
  - name: a site in trouble, beside one in advisory mode
    interval: 1m
    input_series:
      - {series: 'pumphouse_supply{site="a", instance="1", supply="at_risk"}', values: 1x40}
      - {series: 'pumphouse_alarm{site="a", key="tank_reserve.T", severity="critical"}', values: 1x40}
      - {series: 'pumphouse_alarm{site="a", key="plan_failed", severity="warning"}', values: 1x40}
      - {series: 'pumphouse_ready{site="a", instance="1"}', values: 0x40}
      - {series: 'pumphouse_rung{site="a", instance="1", rung="plan"}', values: 0x40}
      - {series: 'pumphouse_mode{site="a", instance="1", mode="auto"}', values: 1x40}
      - {series: 'pumphouse_rung{site="b", instance="2", rung="plan"}', values: 0x40}
      - {series: 'pumphouse_mode{site="b", instance="2", mode="auto"}', values: 0x40}
    promql_expr_test:
      - eval_time: 35m
        expr: count by (alertname, severity) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="PumphouseSupplyAtRisk", severity="critical"}', value: 1}
          - {labels: '{alertname="PumphouseCriticalAlarm", severity="critical"}', value: 1}
          - {labels: '{alertname="PumphouseStandingWarning", severity="warning"}', value: 1}
          - {labels: '{alertname="PumphouseNotFollowingPlan", severity="warning"}', value: 1}
          - {labels: '{alertname="PumphouseNotReady", severity="warning"}', value: 1}

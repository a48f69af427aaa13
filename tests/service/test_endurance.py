"""A small share of benchmarks/service.py."""

from tests.support import trials


def test_nothing_promised_is_lost_to_kills_at_random_moments(tmp_path, mosquitto, gateway):
    result = trials.kills(tmp_path, mosquitto, gateway, count=5, seed=1)
    assert result["orders_acknowledged"] > 0
    assert [result[key] for key in ("orders_lost", "overrides_forgotten", "plans_lost", "seq_faults")] == [0] * 4


def test_the_timer_keeps_planning_in_modest_memory(tmp_path, mosquitto, gateway):
    samples = trials.cycles(tmp_path, mosquitto, gateway, count=12)
    assert 0 < max(daemon_mb for daemon_mb, _ in samples) < 300


def test_overrides_are_obeyed_in_a_flood_of_readings(tmp_path, mosquitto, gateway):
    _, delays = trials.flood(tmp_path, mosquitto, gateway, rate=1000, seconds=4)
    assert len(delays) > 1  # so the first was obeyed before the flood had ended

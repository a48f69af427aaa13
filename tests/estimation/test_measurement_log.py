import math
from datetime import timedelta

from controller.estimation.measurement_log import MeasurementRecorder
from tests.support.recorded_town import START, at


def test_it_stays_bounded():
    recorder = MeasurementRecorder(keep=timedelta(hours=1))
    for second in range(0, 4 * 3600, 2):
        recorder.level("T", START + timedelta(seconds=second), second)
        recorder.setting("P", START + timedelta(seconds=second), second % 4 / 2)
    log = recorder.log(at(4))
    assert len(log.levels_m["T"]) == 60
    assert len(log.settings["P"]) == 500


def test_late_readings_take_their_place_and_bad_ones_none():
    recorder = MeasurementRecorder()
    for hours, level_m in ((2, 2.0), (1, 1.0), (1.5, math.nan), (9, 9.0)):
        recorder.level("T", at(hours), level_m)
    assert [level_m for _, level_m in recorder.log(at(3)).levels_m["T"]] == [1.0, 2.0]


def test_one_tanks_levels_are_forgotten_from_a_time_on():
    recorder = MeasurementRecorder()
    for hours in range(4):
        recorder.level("T", at(hours), hours)
        recorder.level("U", at(hours), hours)
    recorder.forget_levels("T", at(2))
    recorder.forget_levels("unheard of", at(0))
    assert {tank: len(points) for tank, points in recorder.log(at(3)).levels_m.items()} == {"T": 2, "U": 4}


def test_a_setting_older_than_the_log_still_holds():
    recorder = MeasurementRecorder(keep=timedelta(hours=1))
    for hours, setting in ((0, 0), (1, 1), (2, 1), (9, None), (10, None)):
        recorder.setting("P", at(hours), setting)
    (since_s, on), (lost_s, unknown) = recorder.log(at(10)).settings["P"]
    assert (since_s, on, lost_s) == (at(1).timestamp(), 1, at(9).timestamp())
    assert math.isnan(unknown)

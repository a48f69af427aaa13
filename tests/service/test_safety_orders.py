"""Float switches, tank orders and withdrawals, through a real broker and daemon."""

import json
from datetime import UTC, datetime

from storage.records import OrderRecord
from tests.support.daemons import daemon_process, pumphouse, site_file, stored


def test_an_operator_answers_each_alarm_from_the_command_line(tmp_path, mosquitto, gateway):
    path = site_file(tmp_path, mosquitto.url)

    def order(*arguments):
        done = pumphouse("override", path, *arguments, "--operator", "Kim")
        return done.returncode, done.stdout + done.stderr

    with daemon_process(path):
        gateway.planned()
        wrong = {"start": datetime.now(UTC).isoformat(), "step_minutes": 60, "demand": {"total": [54.0] * 24}}
        gateway.send("forecast/demand", wrong)
        assert "m³/h" in gateway.wait("alarm/forecast_refused").json["message"]
        assert order("forecast", "withdraw")[0] == 0
        gateway.wait_cleared("forecast_refused")

        mark = gateway.mark()
        gateway.send("tank/High/switches", {"low": True})
        assert "float switch" in gateway.wait("alarm/level_disagrees.High").json["message"]
        gateway.wait("pump/Booster/command", mark, on=True, source="fallback")
        assert "accepted as right" in order("High", "accept")[1]
        gateway.wait_cleared("level_disagrees.High")

        assert order("High", "isolate")[0] == order("High", "off")[0] == order("P1", "isolate", "--for", "1h")[0] == 2
        assert "Warning" in order("High", "isolate", "--for", "2h", "--reason", "cleaning")[1]
        gateway.wait_status(lambda status: status["outages"])
    with daemon_process(path):
        mark = gateway.mark()
        gateway.wait("pump/Booster/command", mark, on=True)
        status = json.loads(pumphouse("status", path, "--json").stdout)
        assert {name: tank["in_service"] for name, tank in status["tanks"].items()} == {"Low": True, "High": False}
        assert "tank High out of service" in pumphouse("status", path).stdout
        assert "by Kim: cleaning" in order("High", "release")[1]
    accepted = [(each.action, each.link) for each in stored(path, OrderRecord, accepted=True)]
    assert accepted == [("withdraw forecast", None), ("accept", "High"), ("isolate", "High"), ("release", "High")]

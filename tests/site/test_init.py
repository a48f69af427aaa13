import re
from pathlib import Path

import pytest

from controller.cli.commands.init import command
from controller.errors import InputError
from controller.site.generate.reference import PAGE, updated
from controller.site.loader import load_site
from tests.support.twin_peaks import TEXT, write_site

PAGE_TEXT = (Path(__file__).parents[2] / PAGE).read_text(encoding="utf-8")


def initialised(folder, text=TEXT):
    (folder / "my town (2).inp").write_text(text, encoding="utf-8")
    command(folder / "my town (2).inp", folder / "sites" / "site.toml", timezone="europe/paris")
    return folder / "sites" / "site.toml"


def test_the_file_loads_in_advisory_mode_whatever_the_ids(tmp_path):
    site = load_site(initialised(tmp_path, TEXT.replace("P1", "Pömpe/1+#").replace("High", "H.1")))
    assert (site.name, site.settings.timezone, site.settings.control.mode) == ("my-town-2", "Europe/Paris", "advisory")
    assert "Pömpe/1+#" in site.settings.pump
    assert "H.1" in site.settings.tank


def test_every_commented_key_is_a_real_one(tmp_path):
    path = initialised(tmp_path)
    clashing = "password_file|token_file|ca_file|cert_file|key_file|solver|junctions"
    path.write_text(re.sub(rf"(?m)^# (?!{clashing})", "", path.read_text(encoding="utf-8")), encoding="utf-8")
    site = load_site(path)
    assert site.signals and site.settings.tariff.band and site.settings.exclusive


def test_an_existing_file_is_kept(tmp_path):
    path = initialised(tmp_path)
    path.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        initialised(tmp_path)
    assert path.read_text() == "mine"


def test_the_reference_page_is_current():
    assert updated(PAGE_TEXT) == PAGE_TEXT, "run: python -m controller.site.generate.reference"


def test_the_pages_example_loads(tmp_path):
    (example,) = re.findall(r"(?s)```toml\n(.*?)```", PAGE_TEXT)
    assert load_site(write_site(tmp_path, example, head="")).pumps["Booster"].min_speed == 0.7

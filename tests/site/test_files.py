from controller.site.files import SiteFiles, WatchedFile
from controller.site.loader import load_site
from forecast.errors import DataError
from tests.support.twin_peaks import write_site


def test_a_file_is_read_only_when_it_changes_and_a_bad_one_loses_nothing(tmp_path):
    path, reads = tmp_path / "data.txt", []

    def read(file):
        reads.append(text := file.read_text())
        if text == "broken":
            raise DataError("line 1 is broken")
        return text

    watched, seen = WatchedFile(path, read, ""), []
    for text in ("first", None, "broken", None, "the second"):
        if text:
            path.write_text(text)
        watched.refresh()
        seen.append((watched.content, watched.fault))
    assert reads == ["first", "broken", "the second"]
    assert seen == [("first", None)] * 2 + [("first", "line 1 is broken")] * 2 + [("the second", None)]


def test_a_missing_file_is_told_once(tmp_path):
    files = SiteFiles(load_site(write_site(tmp_path, '[tariff]\nfile = "gone.csv"')))
    (fault,) = files.changed().faults
    assert str(tmp_path / "gone.csv") in fault
    assert files.changed() is None

"""Times the table reader on ever longer files of quarter-hourly prices: python -m benchmarks.reading"""

import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from forecast.prices import read_price_file
from forecast.readers.options import ReadOptions

ZONE = ZoneInfo("Europe/Berlin")


def main():
    first = datetime(2020, 1, 1, tzinfo=UTC)
    for count in (3_500, 35_000, 350_000):
        times = [f"{(first + timedelta(minutes=15 * n)).astimezone(ZONE):%d.%m.%Y %H:%M}" for n in range(count + 1)]
        rows = [f"{times[n]} - {times[n + 1]};{n % 300},{n % 97:02}" for n in range(count)]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "prices.csv")
            path.write_text("\n".join(["Zeit;Preis [EUR/MWh]", *rows]))
            began = time.process_time()
            read = read_price_file(path, ReadOptions(ZONE.key), None, None).rows
        print(f"{len(read):>8,} rows  {time.process_time() - began:6.2f} s")


if __name__ == "__main__":
    main()

"""Decodes telemetry, on Pumphouse's topics or a gateway's own, into the controller's inputs; and encodes commands."""

import difflib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

from controller.control import inputs, outputs
from controller.errors import InputError
from controller.mqtt import payloads
from controller.mqtt.connection import Message
from controller.mqtt.parsing import MAX_PAYLOAD_BYTES, load, parse
from controller.mqtt.topics import Topics, canonical
from controller.site.model import Site
from controller.site.settings.signal_mapping import MappedSignal, RawRangeError
from controller.text import escaped

Measurement = inputs.LevelReading | inputs.FloatSwitchReading | inputs.LinkReading | inputs.FlowReading
Telemetry = Measurement | inputs.DemandForecast | inputs.MarketPrices

_FILTERS = (
    "tank/+/level",
    "tank/+/switches",
    "pump/+/state",
    "valve/+/state",
    "meter/+/flow",
    "forecast/demand",
    "tariff",
)
_STATE_FIELDS = {"on": "on", "available": "available", "speed": "speed", "flow": "flow_lps", "power": "power_kw"}
_MISSING = object()
_UNIX_MILLISECONDS_FROM = 1e11  # as seconds, this would be the year 5138


class Decoder:
    """Decodes the messages on one site's telemetry topics."""

    def __init__(self, site: Site) -> None:
        self._site = site
        topics = self._topics = Topics(site.prefix)
        readers: dict[str, Callable[[Message], Telemetry]] = {
            **{topics.level(tank): partial(_level, tank) for tank in site.tanks},
            **{topics.switches(tank): partial(_switches, tank) for tank in site.tanks},
            **{topics.state(site.network, link): partial(self._state, link) for link in site.links},
            **{topics.meter_flow(meter): partial(_flow, meter) for meter in site.flow_meters},
            topics("forecast/demand"): _forecast,
            topics("tariff"): _prices,
        }
        self._readers = readers | {canonical(topic): reader for topic, reader in readers.items()}
        self._mapped: dict[str, list[MappedSignal]] = {}
        for signal in site.signals:
            self._mapped.setdefault(signal.source.topic, []).append(signal)
        self._own_availability = {signal.asset for signal in site.signals if signal.quantity == "available"}

    @property
    def subscriptions(self) -> list[str]:
        # A broker may send a message twice to a client with two subscriptions that match; that does no harm.
        return [*map(self._topics, _FILTERS), *self._mapped]

    def knows(self, topic: str) -> bool:
        return topic in self._readers or topic in self._mapped or canonical(topic) in self._readers

    def decode(self, message: Message) -> Iterator[Telemetry | InputError]:
        """The inputs in a message. Errors are yielded, not raised, so that one bad field does not hide the rest."""
        try:
            if not message.payload:  # this is how a retained message is deleted
                return
            if message.topic in self._mapped:
                yield from self._decode_mapped(message)
            elif reader := self._readers.get(message.topic) or self._readers.get(canonical(message.topic)):
                yield reader(message)
            else:
                yield self._unknown(message.topic)
        except InputError as error:
            yield error

    def _unknown(self, topic: str) -> InputError:
        nearest = difflib.get_close_matches(topic[:200], self._readers, n=1, cutoff=0)[0]
        return InputError(f"{escaped(topic[:200])}: the site has no such id. The nearest topic is {nearest}.")

    def _state(self, link: str, message: Message) -> inputs.LinkReading:
        state = parse(payloads.LinkStatePayload, message.topic, message.payload)
        assumed = None if link in self._own_availability else True
        available = assumed if state.available is None else state.available
        return inputs.LinkReading(
            link, state.on, available, state.speed, state.flow, state.power, state.time, message.retained
        )

    def _decode_mapped(self, message: Message) -> Iterator[Telemetry | InputError]:
        signals = self._mapped[message.topic]
        document = load(message.topic, message.payload, MAX_PAYLOAD_BYTES)
        # Gateways that report by exception leave out what has not changed.
        found = [(signal, raw) for signal in signals if (raw := _pick(document, signal.source.field)) is not _MISSING]
        if not found:
            fields = ", ".join(f"`{signal.source.field}`" for signal in signals[:5])
            raise InputError(f"{message.topic}: the payload has no field {fields}. Correct `field` in the site file.")
        states: dict[tuple[str, datetime | None], inputs.LinkReading] = {}
        for signal, raw in found:
            try:
                value, time = signal.read(raw), _time(document, signal.source.time_field, self._site.zone)
            except (ValueError, OverflowError, OSError) as error:
                if isinstance(error, RawRangeError) and signal.quantity == "level":
                    yield inputs.LevelReading(signal.asset, math.nan, None, message.retained, fault=str(error))
                else:
                    what = f"the {signal.quantity} of {signal.kind} {signal.asset}"
                    yield InputError(f"{message.topic}: {what}: {error}.")
                continue
            if signal.quantity == "level":
                yield inputs.LevelReading(signal.asset, value, time, message.retained)
            elif signal.kind == "tank":
                low, high = (bool(value), None) if signal.quantity == "low" else (None, bool(value))
                yield inputs.FloatSwitchReading(signal.asset, low, high, time, message.retained)
            elif signal.kind == "meter":
                yield inputs.FlowReading(signal.asset, value, time, message.retained)
            else:
                state = states.get((signal.asset, time), inputs.LinkReading(signal.asset, time=time))
                change: dict[str, Any] = {_STATE_FIELDS[signal.quantity]: value}
                states[signal.asset, time] = replace(state, retained=message.retained, **change)
        yield from states.values()


def signals_in(measurement: Measurement) -> Iterator[tuple[str, str, float]]:
    """The asset, the signal's name and the value, for each signal that it carries."""
    if isinstance(measurement, inputs.LevelReading):
        yield measurement.tank, "level", measurement.level_m
    elif isinstance(measurement, inputs.FloatSwitchReading):
        for signal, is_active in (("low", measurement.low), ("high", measurement.high)):
            if is_active is not None:
                yield measurement.tank, signal, float(is_active)
    elif isinstance(measurement, inputs.FlowReading):
        yield measurement.meter, "meter_flow", measurement.flow_lps
    else:
        for signal, field in _STATE_FIELDS.items():
            if (value := getattr(measurement, field)) is not None:
                yield measurement.link, signal, float(value)


def encode_command(site: Site, command: outputs.Command) -> tuple[str, bytes]:
    """The topic and the payload."""
    usual = payloads.CommandPayload.model_validate(command, from_attributes=True)
    if route := site.command_routes.get(command.link):
        lease_s = (command.valid_until - command.time).total_seconds()
        return route.topic, route.render(usual.model_dump(mode="json"), lease_s).encode()
    return Topics(site.prefix).command(site.network, command.link), usual.encode()


def _level(tank: str, message: Message) -> inputs.LevelReading:
    reading = parse(payloads.ReadingPayload, message.topic, message.payload)
    return inputs.LevelReading(tank, reading.value, reading.time, message.retained)


def _switches(tank: str, message: Message) -> inputs.FloatSwitchReading:
    switches = parse(payloads.SwitchesPayload, message.topic, message.payload)
    return inputs.FloatSwitchReading(tank, switches.low, switches.high, switches.time, message.retained)


def _flow(meter: str, message: Message) -> inputs.FlowReading:
    reading = parse(payloads.ReadingPayload, message.topic, message.payload)
    return inputs.FlowReading(meter, reading.value, reading.time, message.retained)


def _forecast(message: Message) -> inputs.DemandForecast:
    forecast = parse(payloads.DemandForecastPayload, message.topic, message.payload, MAX_PAYLOAD_BYTES)
    flows = {escaped(name[:100]): tuple(values) for name, values in forecast.demand.items()}
    return inputs.DemandForecast(forecast.start, round(forecast.step_minutes * 60), flows)


def _prices(message: Message) -> inputs.MarketPrices:
    prices = parse(payloads.PricesPayload, message.topic, message.payload, MAX_PAYLOAD_BYTES)
    return inputs.MarketPrices(prices.start, round(prices.step_minutes * 60), tuple(prices.price_per_kwh))


def _pick(document: Any, path: str | None) -> Any:
    """Follows a dotted path. A key may itself hold dots, as tag names often do."""
    if not path:
        return document
    if isinstance(document, list):
        index, _, rest = path.partition(".")
        return _pick(document[int(index)], rest) if index.isdecimal() and int(index) < len(document) else _MISSING
    if isinstance(document, dict):
        for end in [len(path), *(place for place, char in enumerate(path) if char == ".")]:
            if path[:end] in document and (value := _pick(document[path[:end]], path[end + 1 :])) is not _MISSING:
                return value
    return _MISSING


def _time(document: Any, field: str | None, zone: ZoneInfo) -> datetime | None:
    """ISO 8601, in the site's zone if it has no offset; or Unix time, in seconds or milliseconds."""
    if field is None:
        return None
    raw = _pick(document, field)
    if raw is _MISSING:
        raise ValueError(f"the payload has no `{field}`; correct `time_field` in the site file")
    try:
        if isinstance(raw, str) and "-" in raw:
            moment = datetime.fromisoformat(raw.strip())
            return moment.astimezone(UTC) if moment.tzinfo else _nearest_in(zone, moment)
        unix = float(str(raw))
        return datetime.fromtimestamp(unix / 1000 if unix > _UNIX_MILLISECONDS_FROM else unix, UTC)
    except (ValueError, OverflowError, OSError):
        raise ValueError(f"`{field}` is {str(raw)[:40]!r}; send ISO 8601 or Unix time") from None


def _nearest_in(zone: ZoneInfo, local: datetime) -> datetime:
    """A local time comes twice on the night that clocks go back; a reading is from the one nearer to now."""
    both = [local.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1)]
    return min(both, key=lambda moment: abs(moment - datetime.now(UTC)))

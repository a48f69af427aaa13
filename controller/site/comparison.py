"""Tells whether a reloaded site differs from the old one in anything that control depends on."""

from controller.site.model import Site
from controller.site.settings.signal_mapping import CommandRoute, Signal
from controller.site.settings.types import SettingsTable

_NOT_FOR_CONTROL = {"network", "currency", "mqtt", "storage", "web", "all_tanks", "tank", "all_pumps", "pump", "valve"}


def is_same_for_control(new: Site, old: Site) -> bool:
    """Comments, logins, topics and the network's map do not count, nor does spelling out a default."""
    return new.network.hydraulic_digest == old.network.hydraulic_digest and _rules(new) == _rules(old)


def _rules(site: Site) -> object:
    shared = {key: value for key, value in site.settings if key not in _NOT_FOR_CONTROL}
    return _plain([shared, dict(site.tanks), dict(site.links)])


def _plain(value: object) -> object:
    if isinstance(value, Signal | CommandRoute):
        return None
    if isinstance(value, SettingsTable | dict):
        return {key: _plain(inner) for key, inner in dict(value).items()}
    return [_plain(inner) for inner in value] if isinstance(value, list | tuple) else value

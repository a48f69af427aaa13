"""Text for messages, logs and terminals."""

from collections.abc import Collection


def escaped(text: str) -> str:
    """Escapes what cannot be printed, so that a sender's text can neither forge a log line nor break an encoder."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def setting_text(speed: float) -> str:
    return "off" if not speed else "on" if speed == 1 else f"at speed {speed:g}"


def some(names: Collection[str], most: int = 6) -> str:
    """The first few names, and how many more there are."""
    listed = ", ".join(list(names)[:most])
    return listed if len(names) <= most else f"{listed} and {len(names) - most} more"


def format_duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h".replace(".0 ", " ")

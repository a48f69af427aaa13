"""Text for logs and terminals."""


def escaped(text: str) -> str:
    """Escapes what cannot be printed, so that a sender's text can neither forge a log line nor break an encoder."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def setting_text(speed: float) -> str:
    return "off" if not speed else "on" if speed == 1 else f"at speed {speed:g}"

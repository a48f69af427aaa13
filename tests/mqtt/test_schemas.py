import json
import re
from pathlib import Path

from jsonschema import Draft202012Validator

from controller.mqtt.schemas import schema_files

DOCS = Path(__file__).parents[2] / "docs"


def test_the_published_schemas_are_current():
    published = {file.name: json.loads(file.read_text()) for file in (DOCS / "schemas").iterdir()}
    current = {name: json.loads(text) for name, text in schema_files().items()}
    assert published == current, "run: python -m controller.mqtt.schemas docs/schemas"
    for schema in published.values():
        Draft202012Validator.check_schema(schema)


def test_the_examples_in_the_manual_fit_their_schemas():
    pattern = r"\(\.\./schemas/(\w+\.json)\)[^#]*?```json\n(.*?)```"
    examples = re.findall(
        pattern, (DOCS / "reference/messages.md").read_text(encoding="utf-8").partition("## Readings")[2], re.DOTALL
    )
    assert len(examples) >= 8
    for name, example in examples:
        Draft202012Validator(json.loads(schema_files()[name])).validate(json.loads(example))

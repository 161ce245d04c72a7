import re
from pathlib import Path

GUARANTEES = Path(__file__).parents[3] / "docs/reference/guarantees.md"


def test_every_test_that_the_guarantees_cite_exists():
    cited = re.findall(r"\[`(test_\w+)`\]\((.+?)\)", GUARANTEES.read_text())
    assert cited
    assert [
        name for name, path in cited if f"def {name}(" not in (GUARANTEES.parent / path).read_text()
    ] == []

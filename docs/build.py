"""Builds the manual as a web site with search, and fails on a broken link: `make docs`.

The pages also link to tests, examples and other files of the repository. So the site is built from a copy of
all that the README and the pages lead to, in the same places.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import unquote

_CODE = re.compile(r"```.*?```|`[^`\n]*`", re.DOTALL)
_LINK = re.compile(r"\]\((?![a-z]+:)([^)#\s]+)")


def links(text: str) -> list[str]:
    return list(map(unquote, _LINK.findall(_CODE.sub("", text))))


def gather(root: Path, copy: Path) -> list[str]:
    """Copy the pages and what they link to. Returns the links that lead to no file."""
    waiting, broken = [root / "README.md", *root.glob("docs/**/*.md")], []
    while waiting:
        source = waiting.pop()
        target = copy / source.relative_to(root)
        if source.is_dir():
            # A web server shows no folders, so each gets a page that lists its files.
            files = sorted(file for file in source.iterdir() if file.is_file())
            target.mkdir(parents=True, exist_ok=True)
            if not {"README.md", "index.md"} & {file.name for file in files}:
                listing = "".join(f"- [{file.name}]({file.name})\n" for file in files)
                (target / "index.md").write_text(f"# {source.relative_to(root)}\n\n{listing}", "utf-8")
            waiting += files
        elif not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)
            for path in links(source.read_text("utf-8")) if source.suffix == ".md" else ():
                linked = Path(os.path.normpath(source.parent / path))
                if linked.exists() and linked.is_relative_to(root):
                    waiting.append(linked)
                else:
                    broken.append(f"{source.relative_to(root)} links to {path}, which does not exist")
    return broken


def navigation(root: Path) -> list[object]:
    """The sections and the order of docs/index.md."""
    opening, *sections = re.split(r"^## ", (root / "docs/index.md").read_text("utf-8"), flags=re.MULTILINE)

    def pages(text: str) -> list[str]:
        return list(dict.fromkeys(f"docs/{path}" for path in links(text) if not path.startswith("..")))

    named = [{section.partition("\n")[0]: pages(section)} for section in sections]
    return ["README.md", "docs/index.md", *named, *pages(opening)]


def build(root: Path, site: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if broken := gather(root, Path(folder, "pages")):
            sys.exit("\n".join(broken))
        theme = {"font": False, "features": ["navigation.sections", "content.code.copy", "search.highlight"]}
        settings = {"site_name": "lensq", "docs_dir": "pages", "nav": navigation(root), "theme": theme}
        # JSON is YAML. Zensical checks the links to headings.
        Path(folder, "mkdocs.yml").write_text(json.dumps(settings | {"use_directory_urls": False}))
        if subprocess.run([sys.executable, "-m", "zensical", "build", "--strict"], cwd=folder).returncode:
            sys.exit("the site was not built")
        shutil.copytree(Path(folder, "site"), site, dirs_exist_ok=True)
    print(f"To read and search it, run `python3 -m http.server --bind 127.0.0.1 --directory {site}`.")


if __name__ == "__main__":
    build(Path(__file__).resolve().parents[1], Path(sys.argv[1]))

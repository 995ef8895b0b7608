"""Puts the pages at the repository's top into the site, so that each is written once."""

from pathlib import Path

from mkdocs.structure.files import File

PAGES = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md", "changelog.md": "CHANGELOG.md"}


def on_files(files, config):
    for page, source in PAGES.items():
        text = (Path(config.config_file_path).parent / source).read_text(encoding="utf-8")
        text = text.replace("](docs/", "](")
        for linked, name in PAGES.items():
            text = text.replace(f"]({name}", f"]({linked}")
        files.append(File.generated(config, page, content=text))
    return files

site_name: torchsan
site_dir: site
strict: true
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/
not_in_nav: source/
theme:
  name: material
  font: false # so that the site works offline
  features: [content.code.copy, navigation.sections]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false } # settings take their keys through pydantic
            docstring_section_style: list
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
markdown_extensions: [admonition, pymdownx.superfences, tables, toc]
nav:
  - Home: index.md
  - Tutorials: [tutorial.md, cytometry.md, surveys.md, topics.md, weekly.md]
  - Using it: [data.md, vectors.md, field_formats.md, metaclusters.md, intervals.md, batches.md, living.md, report.md, choosing.md, configuration.md, python.md, torch.md, sanba.md]
  - How it works: [models.md, inference.md, benchmarks.md]
  - Extending it: [kernels.md, architecture.md, formats.md]
  - reference.md

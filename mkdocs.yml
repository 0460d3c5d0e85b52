# Zensical builds the manual from this file.
site_name: spikeinterface-adswtteo
site_description: Spike detection, spike encoding and sorter benchmarking for SpikeInterface
use_directory_urls: false  # The built pages then open from a folder too. Search needs a server, such as zensical serve.
theme:
  font: false  # The system's fonts are used, so the pages load nothing from the web.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [docs/style.css]
markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: README.md
  - Tutorials:
      - From a recording to spikes: docs/tutorials/spikes.md
      - Which sorter should I use?: docs/tutorials/sorters.md
      - From EEG trials to a batch: docs/tutorials/trials.md
  - Tasks:
      - Detecting spikes: docs/detection.md
      - Experiments and firing rates: docs/rates.md
      - Preprocessing: docs/preprocessing.md
      - Encoding signals: docs/encoders.md
      - Judging sorters with BEER: docs/beer.md
      - Benchmarking sorters on your recording: docs/hybrid.md
      - Reading files: docs/files.md
      - The command: docs/command.md
      - Many machines: docs/cluster.md
  - Look-up:
      - Reference: docs/reference.md
      - Glossary: docs/glossary.md
      - Rankings and tables: docs/beer-tables.md
      - Benchmarks: docs/benchmarks.md
      - Changelog: CHANGELOG.md
  - For maintainers:
      - Contributing: CONTRIBUTING.md
      - How the detectors work: docs/methods.md
      - How the encoders work: docs/encoders-method.md
      - How BEER and hybrids are made: docs/beer-method.md
      - Stored formats: docs/formats.md
      - Architecture: docs/architecture.md
      - Changing the vector code: docs/vector-code.md
      - Test data: docs/test-data.md

# The site mirrors the repository, so that the same links work in both.
docs_dir: .
exclude_docs: |
  /*
  !/*.md
  !/docs/
  *.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/griffe_extensions.py]
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true

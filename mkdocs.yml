site_name: spikeinterface-adswtteo
site_description: Spike detection, spike encoding and sorter benchmarking for SpikeInterface
use_directory_urls: false  # The built pages then open from a folder too. Search needs a server, such as mkdocs serve.
theme:
  name: material
  font: false  # The system's fonts are used, so the pages load nothing from the web.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [style.css]
markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorials:
      - From a recording to spikes: tutorials/spikes.md
      - Which sorter should I use?: tutorials/sorters.md
      - From EEG trials to a batch: tutorials/trials.md
  - Tasks:
      - Detecting spikes: detection.md
      - Preprocessing: preprocessing.md
      - Encoding signals: encoders.md
      - Judging sorters with BEER: beer.md
      - Benchmarking sorters on your recording: hybrid.md
      - Reading files: files.md
      - The command: command.md
      - Whole workflows in Python: workflows.md
      - Many machines: cluster.md
  - Look-up:
      - Reference: reference.md
      - Glossary: glossary.md
      - Detection and preprocessing in detail: detection-details.md
      - BEER's tables: beer-tables.md
      - Benchmarks: benchmarks.md
      - Changelog: changelog.md
  - For maintainers:
      - Contributing: contributing.md
      - How the detectors work: methods.md
      - How the encoders work: encoders-method.md
      - How BEER is computed: beer-method.md
      - Stored formats: formats.md
      - Architecture: architecture.md
      - Changing the vector code: vector-code.md
      - Test data: test-data.md

hooks: [docs/root_pages.py]
exclude_docs: |
  *.py
  __pycache__/
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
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

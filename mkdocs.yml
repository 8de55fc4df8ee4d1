site_name: Tieline
site_dir: build/site
use_directory_urls: false  # so that the site also opens from a folder
theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [content.code.copy, navigation.sections]
hooks: [scripts/manual/equations.py]
markdown_extensions: [pymdownx.superfences, tables, {toc: {permalink: true}}]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

nav:
  - index.md
  - Tutorials:
      - tutorials/first-estimate.md
      - tutorials/three-operators.md
      - tutorials/wrong-breaker.md
      - tutorials/live-feed.md
  - How-to guides:
      - how-to/install.md
      - how-to/estimate-from-files.md
      - how-to/python.md
      - how-to/choose-an-algorithm.md
      - how-to/substations.md
      - how-to/dashboard.md
      - how-to/limits-and-solved-case.md
      - how-to/operators.md
      - how-to/running-a-node.md
      - how-to/feeds.md
      - how-to/deployment.md
      - how-to/kubernetes.md
      - how-to/upgrading.md
  - Reference:
      - reference/commands.md
      - reference/algorithms.md
      - reference/node-settings.md
      - reference/reading-options.md
      - reference/metrics.md
      - reference/python-names.md
      - reference/grid-files.md
      - reference/files.md
      - reference/results.md
      - reference/feed-formats.md
      - reference/node.md
      - reference/protocol.md
      - reference/performance.md
      - reference/accuracy.md
      - reference/changelog.md
  - Explanation:
      - explanation/method.md
      - explanation/exact-solve.md
      - explanation/wrong-models.md
      - explanation/track.md
      - explanation/privacy.md
      - explanation/glossary.md
      - The papers:
          - explanation/papers/map.md
          - explanation/papers/moving-horizon.md
          - explanation/papers/belief-propagation.md
          - explanation/papers/particle-filter.md
          - explanation/papers/learned-filters.md
  - Development:
      - contributing.md
      - explanation/architecture.md

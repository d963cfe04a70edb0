site_name: anisobench
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
hooks: [scripts/manual.py]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/2.7.9/MathJax.js?config=TeX-MML-AM_CHTML
validation:
  anchors: warn
  unrecognized_links: warn
not_in_nav: |
  /reports/
  /examples/
nav:
  - Overview: README.md
  - docs/which-method-wins.md
  - Leaderboard: leaderboard.html
  - Compare methods:
      - docs/run-a-matrix.md
      - docs/read-a-report.md
      - docs/choose-a-method.md
      - docs/use-a-cluster.md
      - reports/README.md
  - Add your own:
      - docs/add-a-method.md
      - docs/change-the-networks.md
      - docs/build-from-parts.md
      - docs/add-a-problem.md
      - docs/write-a-paper.md
      - CONTRIBUTING.md
  - Solve your data:
      - docs/solve-your-own-data.md
      - docs/experiment-file.md
      - docs/images.md
      - docs/surveys.md
  - Tutorials:
      - docs/tutorials/pumping-test.md
      - docs/tutorials/sheet-with-electrodes.md
      - docs/tutorials/thermal-image.md
      - docs/tutorials/tank.md
      - docs/tutorials/mreit.md
  - Background:
      - docs/methods.md
      - docs/uniqueness-and-bias.md
      - docs/literature.md
      - docs/the-papers-recipe.md
  - Reference:
      - reference.md
      - docs/formats.md
      - docs/architecture.md
      - CHANGELOG.md

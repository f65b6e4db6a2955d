site_name: mpimcom
site_description: Coadds of dithered images, with a uniform PSF and known noise
use_directory_urls: false  # so that the pages can be read from disk too, though searching needs a server

theme:
  name: material
  font: false  # the site fetches nothing from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [style.css]

plugins: [search]
hooks: [tools/site_hooks.py]

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as a git host makes, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start here: index.md
  - Tutorials:
      - A night of ground-based frames: ground-based.md
      - Roman's Level 2 files: tutorial.md
      - A notebook, from arrays: example.md
  - How-to guides:
      - Is my coadd good?: verdict.md
      - Troubleshooting: troubleshooting.md
      - Hubble, Webb and other cameras: instruments.md
      - Coadding from Python: python.md
      - Cleaning the exposures: cleaning.md
      - Working with a mosaic: analysis.md
      - Aperture photometry: recipes.md
      - Using other programs: handing-on.md
      - Catalogues and shear: catalogues.md
      - Light curves and differences: changes.md
      - Weak lensing: lensing.md
      - Running and resuming: running.md
      - Clusters: clusters.md
      - Coming from PyIMCOM: from-pyimcom.md
      - Adding a camera or a layer: extending.md
      - Contributing: contributing.md
  - Method:
      - IMCOM and its kernels: kernels.md
      - The Sky kernel: sky.md
      - PSFs from the stars: psfs-from-stars.md
      - The scene model: scene-model.md
  - Reference:
      - Configuration: config.md
      - Python reference: api.md
      - FITS images: fits-images.md
      - Roman's inputs, and layers: inputs.md
      - Output files: products.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Glossary: glossary.md

site_name: jaxspec
site_dir: site
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [style.css]
markdown_extensions:
  - tables
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [docs/docstrings.py]
            filters:
              - "!^_"
              # What the package's own layers, or NumPyro, call.
              - "!^(averages|between|cavity|censoring|errors|located|of_errors|on_mesh|pulls|scored|stencil|with_limits|check|check_locations|embed|factorize|factors_at_sites|is_sketch|is_stationary|lattice|log_density|padded|padded_size|pooled|profile|reach|sketch|tail_decay|derivatives)$"
              - "!^(get_constrain_fn|get_diagnostics_str|infer_shapes|init|postprocess_fn|refresh|sample_with_intermediates|transforms|wrap_model)$"
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - Overview: index.md
      - install.md
      - coming-from.md
      - troubleshooting.md
  - Tutorials:
      - tutorials/first-map.md
      - A hierarchical model: tutorials/hierarchical.md
      - tutorials/survey-index.md
      - tutorials/areas.md
      - tutorials/series.md
      - The thesis's method: tutorials/thesis.md
  - How to:
      - Choose a field: choosing.md
      - Write a NumPyro model: numpyro.md
      - Add up, check and explain: analysis.md
      - Use a field as a function: basis.md
      - Let the data choose: automatic.md
      - Fit and predict: fitting.md
      - Fit counts and skewed values: measurements.md
      - Add variables and time: several.md
      - Vary with place: fields.md
      - Fit large data: large-data.md
      - Use GPUs and clusters: devices.md
      - Use the command: command.md
      - Read files: files.md
      - Work with a GIS: gis.md
  - Classical tools: [kernels.md, variograms.md, likelihood.md, kriging.md]
  - Method and evidence: [model.md, monte-carlo.md, evidence.md, limits.md]
  - Reference:
      - Topics: api.md
      - reference/models.md
      - reference/fitting.md
      - reference/spline.md
      - reference/kernels.md
      - reference/terms.md
      - reference/priors.md
      - reference/observations.md
      - reference/solvers.md
      - reference/classical.md
      - reference/plots.md
      - reference/data.md
      - fit-file.md
      - architecture.md

site_name: sf-qiskit-additive
site_description: Photonic and near-Clifford expectation values with a proven error bar
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]
hooks: [docs/hooks/formulas.py, docs/hooks/notebooks.py]
exclude_docs: hooks/
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - will-it-fit.md
  - checked.md
  - performance.md
  - glossary.md
  - Tutorials:
      - tutorials/photons.ipynb
      - tutorials/qubits.ipynb
      - tutorials/magic-states.ipynb
      - tutorials/experiment.ipynb
      - tutorials/cat-state.ipynb
      - tutorials/training.ipynb
      - tutorials/spectrum.ipynb
  - How to:
      - how-to/cost.md
      - how-to/validate.md
      - how-to/store.md
      - how-to/clusters.md
  - How to, with photons:
      - how-to/nonlinear.md
      - how-to/feed-forward.md
      - how-to/perceval.md
      - how-to/histograms.md
      - how-to/peaks.md
      - how-to/permanents.md
      - how-to/pytorch.md
      - how-to/generative.md
      - how-to/kernels.md
  - How to, with qubits:
      - how-to/device.md
      - how-to/dynamic-circuits.md
      - how-to/probabilities.md
      - how-to/vqe.md
      - how-to/unproven.md
  - Explanations:
      - explanation/error-bar.md
      - explanation/concentration.md
      - explanation/plans.md
      - explanation/round-off.md
      - explanation/calibration.md
      - explanation/paper.md
  - Methods for photons:
      - explanation/photonic-routes.md
      - explanation/phase-space.md
      - explanation/permanent.md
      - explanation/gaussian.md
      - explanation/moments.md
      - explanation/fock.md
      - explanation/kerr.md
      - explanation/photonic-gradients.md
      - explanation/matrices.md
      - explanation/experiments.md
  - Methods for qubits:
      - explanation/qubit-routes.md
      - explanation/measurements.md
      - explanation/propagation.md
      - explanation/contraction.md
      - explanation/paths.md
      - explanation/states.md
      - explanation/qubit-gradients.md
  - Reference:
      - reference/api.md
      - reference/options.md
      - reference/results.md
      - reference/limits.md
      - reference/running.md
      - reference/backend.md
      - reference/operations.md
      - reference/queries.md
      - reference/noise-model.md
      - reference/experiments.md
      - reference/photonic-gradients.md
      - reference/matrices.md
      - reference/estimator.md
      - reference/circuits.md
      - reference/stim.md
  - Development:
      - architecture.md

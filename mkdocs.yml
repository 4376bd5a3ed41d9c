site_name: sf-qiskit-additive
site_description: Photonic and near-Clifford expectation values with a proven error bar
theme:
  name: readthedocs
  highlightjs: false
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
nav:
  - Getting started: index.md
  - The error bar: error-bar.md
  - Strawberry Fields:
      - Backend: strawberryfields.md
      - Operations: operations.md
      - Non-linear circuits: nonlinear.md
      - Applications: applications.md
      - Imperfect photons: imperfect-photons.md
      - Permanents and hafnians: matrices.md
  - Qiskit: qiskit.md
  - Gradients of photonic programs: gradients-photonic.md
  - Gradients of qubit circuits: gradients-qubits.md
  - Noise and measurements: noise-and-measurements.md
  - Clusters and long runs: clusters.md
  - Methods:
      - Concentration: methods.md
      - Plans: plans.md
      - Photons: methods-photonic.md
      - Gaussian light: methods-gaussian.md
      - Photonic gradients: methods-gradients.md
      - Qubits: methods-qubits.md
      - Contraction: methods-contraction.md
      - Calibration: calibration.md
  - Limits: limits.md
  - Performance: performance.md
  - API reference: api.md
  - Architecture: architecture.md

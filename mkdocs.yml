site_name: pennylane-lindblad
site_description: Open quantum systems with variational circuits in PennyLane

theme:
  name: readthedocs

nav:
  - Start: index.md
  - Models: models.md
  - What tol and error mean: accuracy.md
  - Dissipation in a QNode: evolve.md
  - Training on the exact dynamics: exact.md
  - A hundred spins: tensor.md
  - A QNode on a chip: remote.md
  - The paper, from end to end: paper.md
  - The variational solver: solve.md
  - Short circuits by compress: compress.md
  - Large models by trotter: trotter.md
  - Shots, noise and hardware: devices.md
  - Files: files.md
  - Sharp bits: sharp-bits.md
  - Notebooks:
      - notebooks/1_first_solve.md
      - notebooks/2_closed_system.md
      - notebooks/3_open_system.md
      - notebooks/4_templates.md
      - notebooks/5_shots_and_noise.md
      - notebooks/6_gradients.md
      - notebooks/7_from_qutip.md
      - notebooks/8_compress.md
      - notebooks/9_fifty_spins.md
      - notebooks/10_your_own_ansatz.md
      - notebooks/11_lattice.md
      - notebooks/12_learning_a_model.md
      - notebooks/13_training_dissipation.md
      - notebooks/14_transport.md
      - notebooks/15_learning_fifty_spins.md
  - Reference:
      - How solve works: method.md
      - Benchmarks: benchmarks.md
      - Speed tables: results/speed.md
      - API: api.md
      - Architecture: architecture.md
      - Contributing: contributing.md

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true

hooks:
  - docs/notebooks.py
  - docs/typeset.py

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            separate_signature: true
            show_signature_annotations: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters:
              - "!^(_|tree_|compute_|check_)"
              - "!^(amplitudes_at|all_at_once|blocks|liouvillian|restricted|step)$"
              - "!^(history|is_complete|is_plain|is_real|is_traceable|plain_rotations|shortened_for|step_with_shots|vector_size)$"
              - "!^(at|hash|label|schedule|calibrates|covering|current|drives|drive_values|has_joint_drives|origin|solve_exact|transform|ndim_params|without_ancillas|queue|pow)$"

# The site's navigation. Paths start at the repository's root.
root: README
subtrees:
  - entries:
      - file: docs/tutorial
      - file: notebooks/README
  - caption: Guides
    entries:
      - file: docs/guides/irreps
      - file: docs/guides/optimization
      - file: docs/guides/network
      - file: docs/guides/planning
      - file: docs/guides/noise
      - file: docs/guides/combining
      - file: docs/guides/sweeps
      - file: docs/guides/circuits
      - file: docs/guides/sequential
      - file: docs/guides/devices
      - file: docs/guides/one-number
  - caption: Reference
    entries:
      - file: docs/reference/api
        entries:
          - glob: docs/reference/python/*
      - file: docs/reference/cli
      - file: docs/reference/inputs
      - file: docs/reference/openqasm
      - file: docs/reference/files
      - file: docs/reference/precision
      - file: docs/reference/benchmarks
      - file: docs/reference/glossary
  - caption: Theory
    entries:
      - file: docs/theory/mathematics
      - file: docs/theory/scaling
      - file: docs/theory/optimality
      - file: docs/theory/lower-bound
      - file: docs/theory/one-number
  - caption: The project
    entries:
      - file: CHANGELOG
      - file: CONTRIBUTING
      - file: docs/reference/architecture

channels:
- conda-forge
dependencies:
- python=3.11.7
- pip
- pip:
  - narxsearch==0.1.0
  - mlflow==3.18.2
  - numba==0.68.1
  - numpy==2.4.6
  - pandas==3.1.2
name: mlflow-env

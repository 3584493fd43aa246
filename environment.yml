name: metalib
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - distributed>=2025.1
  - formulaic>=1.2.1
  - ipykernel>=7.3
  - ipython>=8.30
  - ipywidgets>=8.1
  - jinja2>=3.1
  - joblib>=1.4
  - jupyter_client>=8.9
  - jupyter_server>=2.20
  - jupyterlab>=4.4
  - jupytext>=1.16
  - lxml>=5
  - markdown-it-py>=3
  - markupsafe>=2.1.2
  - matplotlib-base>=3.10
  - matplotlib-inline>=0.1.7
  - mdit-py-plugins>=0.4
  - nbclient>=0.10
  - nbformat>=5.10.4
  - numpy>=2.0
  - openpyxl>=3.1.5
  - pandas>=3.0
  - papermill>=2.6
  - pillow>=9.4
  - platformdirs>=4
  - pygments>=2.18
  - python-calamine>=0.4
  - python-docx>=1.1.2
  - scipy>=1.15
  - seaborn>=0.13.2
  - statsmodels>=0.14.6
  - tqdm>=4.66
  - xlrd>=2.0.1
  - pip
  # pip adds metalib itself, the tools of its tests, math-core, which conda-forge lacks, and
  # NumPyro with JAX, since conda-forge's NumPyro is too old.
  - pip:
      - --editable .[bayes,cluster,dev]

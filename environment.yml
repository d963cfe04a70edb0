# conda env create -f environment.yml && conda activate anisobench && pip install --no-deps .
# --no-deps keeps pip's DOLFINx wheel from landing beside conda's.
name: anisobench
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc4py
  - mpich
  - c-compiler
  - pytorch>=2.4
  - numpy>=2.2
  - scipy>=1.13
  - scikit-fem>=10
  - sympy>=1.12
  - pandas>=2.2
  - matplotlib-base>=3.8
  - jinja2>=3.1
  - pydantic>=2.7
  - typer>=0.15
  - rich>=13
  - filelock>=3.12
  - psutil>=5.9
  - distributed
  - h5py
  - meshio
  - openpyxl
  - dipy
  - nibabel
  - pip

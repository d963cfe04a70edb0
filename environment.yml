# conda env create -f environment.yml && conda activate anisobench && pip install --no-deps .
# --no-deps keeps pip's wheels from landing beside conda's packages.
name: anisobench
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpi4py>=4
  - mpich
  - c-compiler
  - pytorch>=2.4
  - numpy>=2.2
  - scipy>=1.15
  - scikit-fem>=10
  - sympy>=1.12
  - pandas>=2.2.2
  - matplotlib-base>=3.8.4
  - cloudpickle>=3
  - contourpy>=1.2
  - jinja2>=3.1
  - pydantic>=2.7
  - typer>=0.18
  - threadpoolctl>=3.5
  - tomli-w>=1.0
  - rich>=13
  - filelock>=3.12
  - psutil>=5.9
  - distributed>=2024.8
  - h5py>=3.11
  - meshio>=5.3.5
  - openpyxl>=3.1
  - dipy>=1.10
  - nibabel>=5.2
  - pillow>=10
  - pytest
  - pip
  - pip:
      - pytorch-optimizer>=3.4

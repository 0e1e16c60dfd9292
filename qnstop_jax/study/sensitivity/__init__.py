"""Which variables matter: Sobol indices, from an emulator or from the objective itself."""

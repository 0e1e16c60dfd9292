"""The papers that the problems come from."""

AMOS = (
    "Amos, Easterling, Watson, Thacker, Castle and Trosset, "
    "QNSTOP: Quasi-Newton Algorithm for Stochastic Optimization"
)
EASTERLING = (
    "Easterling, Watson, Madigan, Castle and Trosset, "
    "Parallel Deterministic and Stochastic Global Minimization of Functions with Very Many Minima"
)
TADDY = "Taddy, Lee, Gray and Griffin, Bayesian Guided Pattern Search for Robust Local Optimization"
CHANG = "Chang, Hong and Wan, Stochastic Trust-Region Response-Surface Method (STRONG)"
GIUNTA = (
    "Giunta and Eldred, "
    "Implementation of a Trust Region Model Management Strategy in the DAKOTA Optimization Toolkit"
)
BBOB = (
    "Hansen, Finck, Ros and Auger, "
    "Real-Parameter Black-Box Optimization Benchmarking 2009: Noiseless Functions Definitions"
)
CUTEST = "Gratton and Toint, S2MPJ and CUTEst optimization problems for Matlab, Python and Julia"

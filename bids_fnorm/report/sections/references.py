"""Every work that a methods text may cite, by its citation."""

import re

_WORKS = {
    "Ablin et al. 2018": "Ablin P, Cardoso JF, Gramfort A (2018). Faster independent component analysis by "
    "preconditioning with Hessian approximations. IEEE Transactions on Signal Processing 66, 4040-4049.",
    "Ashburner 2007": "Ashburner J (2007). A fast diffeomorphic image registration algorithm. NeuroImage 38, "
    "95-113.",
    "Ashburner and Friston 1999": "Ashburner J, Friston KJ (1999). Nonlinear spatial normalization using basis "
    "functions. Human Brain Mapping 7, 254-266.",
    "Avants et al. 2008": "Avants BB, Epstein CL, Grossman M, Gee JC (2008). Symmetric diffeomorphic image "
    "registration with cross-correlation: evaluating automated labeling of elderly and neurodegenerative brain. "
    "Medical Image Analysis 12, 26-41.",
    "Benjamini and Hochberg 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a "
    "practical and powerful approach to multiple testing. Journal of the Royal Statistical Society B 57, 289-300.",
    "Calhoun et al. 2001": "Calhoun VD, Adali T, Pearlson GD, Pekar JJ (2001). A method for making group "
    "inferences from functional MRI data using independent component analysis. Human Brain Mapping 14, 140-151.",
    "Calhoun et al. 2006": "Calhoun VD, Adali T, Kiehl KA, Astur R, Pekar JJ, Pearlson GD (2006). A method for "
    "multitask fMRI data fusion applied to schizophrenia. Human Brain Mapping 27, 598-610.",
    "Çetin et al. 2015": "Çetin MS, Khullar S, Damaraju E, Michael AM, Baum SA, Calhoun VD (2015). Enhanced "
    "disease characterization through multi network functional normalization in fMRI. Frontiers in "
    "Neuroscience 9, 95.",
    "Himberg et al. 2004": "Himberg J, Hyvärinen A, Esposito F (2004). Validating the independent components of "
    "neuroimaging time series via clustering and visualization. NeuroImage 22, 1214-1222.",
    "Jafri et al. 2008": "Jafri MJ, Pearlson GD, Stevens M, Calhoun VD (2008). A method for functional network "
    "connectivity among spatially independent resting-state components in schizophrenia. NeuroImage 39, "
    "1666-1681.",
    "Khullar et al. 2011": "Khullar S, Michael AM, Cahill ND, Kiehl KA, Pearlson G, Baum SA, Calhoun VD (2011). "
    "ICA-fNORM: spatial normalization of fMRI data using intrinsic group-ICA networks. Frontiers in Systems "
    "Neuroscience 5, 93.",
    "Nadeau and Bengio 2003": "Nadeau C, Bengio Y (2003). Inference for the generalization error. Machine "
    "Learning 52, 239-281.",
    "Ye and Keogh 2009": "Ye L, Keogh E (2009). Time series shapelets: a new primitive for data mining. "
    "Proceedings of KDD, 947-956.",
}


def cited_in(text: str) -> list[str]:
    """The full reference of each work that ``text`` cites, in alphabetical order."""
    plain = re.sub(r"[,()]", "", text)
    return [work for citation, work in _WORKS.items() if citation in plain]

"""The works that several parts of the methods text may cite, by their citation."""

import re
import unicodedata
from collections.abc import Mapping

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
    "Çetin et al. 2015": "Çetin MS, Khullar S, Damaraju E, Michael AM, Baum SA, Calhoun VD (2015). Enhanced "
    "disease characterization through multi network functional normalization in fMRI. Frontiers in "
    "Neuroscience 9, 95.",
    "Freedman and Lane 1983": "Freedman D, Lane D (1983). A nonstochastic interpretation of reported "
    "significance levels. Journal of Business & Economic Statistics 1, 292-298.",
    "Himberg et al. 2004": "Himberg J, Hyvärinen A, Esposito F (2004). Validating the independent components of "
    "neuroimaging time series via clustering and visualization. NeuroImage 22, 1214-1222.",
    "Johansen 1980": "Johansen S (1980). The Welch-James approximation to the distribution of the residual sum "
    "of squares in a weighted linear regression. Biometrika 67, 85-92.",
    "Khullar et al. 2011": "Khullar S, Michael AM, Cahill ND, Kiehl KA, Pearlson G, Baum SA, Calhoun VD (2011). "
    "ICA-fNORM: spatial normalization of fMRI data using intrinsic group-ICA networks. Frontiers in Systems "
    "Neuroscience 5, 93.",
    "Smith and Nichols 2009": "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: addressing "
    "problems of smoothing, threshold dependence and localisation in cluster inference. NeuroImage 44, 83-98.",
    "Winkler et al. 2014": "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE (2014). Permutation "
    "inference for the general linear model. NeuroImage 92, 381-397.",
}


def cited_in(text: str, others: Mapping[str, str]) -> list[str]:
    """The full reference of each work that ``text`` cites, of these and ``others``, in alphabetical order."""
    plain = re.sub(r"[,()]", "", text)
    cited = [work for citation, work in {**_WORKS, **others}.items() if citation in plain]
    return sorted(cited, key=lambda work: unicodedata.normalize("NFD", work))

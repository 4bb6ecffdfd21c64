# The public names. __init__.py imports each from here when it is first used.
from . import datasets as datasets
from . import indicators as indicators
from . import plots as plots
from . import simulation as simulation
from . import terms as terms
from .data.preparation import prepare as prepare
from .data.prepared import SAEData as SAEData
from .diagnostics.agreement import GibbsCheck as GibbsCheck
from .diagnostics.agreement import check_against_gibbs as check_against_gibbs
from .diagnostics.checks import ModelCheck as ModelCheck
from .diagnostics.checks import check_model as check_model
from .diagnostics.comparison import compare as compare
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import DataError as DataError
from .errors import DataWarning as DataWarning
from .errors import ModelWarning as ModelWarning
from .errors import SAEError as SAEError
from .errors import SAEWarning as SAEWarning
from .estimation.direct_estimates import direct as direct
from .estimation.grouping import OVERALL as OVERALL
from .estimation.publication import DirectComparison as DirectComparison
from .estimation.publication import compare_direct as compare_direct
from .estimation.publication import publication_flags as publication_flags
from .exporting.tables import export as export
from .fitting import Fit as Fit
from .fitting import fit as fit
from .fitting import load as load
from .models.factories import cdm_model as cdm_model
from .models.factories import dg_model as dg_model
from .models.factories import gdm_model as gdm_model
from .report.page import write_report as write_report
from .sampling.convergence import Diagnostics as Diagnostics
from .tables.files.location import TableFile as TableFile
from .tables.reading import read_table as read_table

__version__: str

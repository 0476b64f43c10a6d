from ovsmc.fitting._particles.scorer import Scorer as Scorer

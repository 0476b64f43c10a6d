from ovsmc.filter._ahead.screening import is_far_from_normal

looks_hopeless = is_far_from_normal

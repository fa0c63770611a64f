
j
secure"`
J
keysB2@¬¾!I ‰bª›A>fÙûáÆråÏ\B±Dß>J†pö6ì,ÍëÝ"çxõ×u¨f³¹.e)ÕE9>

least_cohort
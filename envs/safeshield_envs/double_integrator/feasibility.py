def check(shield, wall):
    pass

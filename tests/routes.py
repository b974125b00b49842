ROUTES={"usual":[]}
def force(r,m): pass

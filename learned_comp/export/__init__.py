FORMATS={}
export=None

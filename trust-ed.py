def ed(path,*pairs):
    s=open(path).read()
    for a,b in zip(pairs[::2],pairs[1::2]):
        if a not in s: print("MISSING",path,a[:70]); continue
        s=s.replace(a,b,1)
    open(path,'w').write(s)

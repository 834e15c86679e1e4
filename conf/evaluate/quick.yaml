# A first look: one percent, or what twenty seconds give.
rtol: 0.01
max_seconds: 20

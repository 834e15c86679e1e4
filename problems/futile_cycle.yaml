# Two enzymes turn a substrate into a product and back (Kuwahara and Mura, 2008). How likely is the
# product to fall from 50 molecules to 25 within 100 seconds? The master equation gives 1.738e-7.
variables: [E1, S, E1S, E2, P, E2P]
jumps:
  - {rate: E1*S, by: {E1: -1, S: -1, E1S: 1}}
  - {rate: E1S, by: {E1S: -1, E1: 1, S: 1}}
  - {rate: 0.1*E1S, by: {E1S: -1, E1: 1, P: 1}}
  - {rate: E2*P, by: {E2: -1, P: -1, E2P: 1}}
  - {rate: E2P, by: {E2P: -1, E2: 1, P: 1}}
  - {rate: 0.1*E2P, by: {E2P: -1, E2: 1, S: 1}}
stop: {where: P <= 25, cost: 1}
horizon: 100
x0: {E1: 1, S: 50, E1S: 0, E2: 1, P: 50, E2P: 0}

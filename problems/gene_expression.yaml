# A gene makes mRNA, which makes protein, and both decay. How long until there are 60 proteins?
variables: [mrna, protein]
parameters: {transcription: 2, translation: 4, decay: 0.2}
jumps:
  - {rate: transcription, by: {mrna: 1}}
  - {rate: mrna, by: {mrna: -1}}
  - {rate: translation*mrna, by: {protein: 1}}
  - {rate: decay*protein, by: {protein: -1}}
running_cost: 1
stop: protein >= 60
x0: [0, 0]

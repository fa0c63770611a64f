
%
metrics

lines

right
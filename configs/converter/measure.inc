* What both decks measure. The curve's time steps are ngspice's own.
.control
run
meas tran highest_voltage max v(out)
meas tran highest_current max i(Vsense)
set wr_vecnames
wrdata startup.txt v(out)
quit
.endc

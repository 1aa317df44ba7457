<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="smpi/allgather" value="ring"/>
<prop id="smpi/allreduce" value="rdb"/>
<prop id="smpi/alltoall" value="basic_linear"/>
<prop id="smpi/bcast" value="binomial_tree"/>
<prop id="smpi/ois" value="0:1e-5:2e-10"/>
</config>
<cluster id="c" prefix="n" suffix="" radical="0-5" speed="1Gf" bw="1Gbps" lat="20us" loopback_bw="5GBps" loopback_lat="1us" topology="TORUS" topo_parameters="6"/>
</platform>

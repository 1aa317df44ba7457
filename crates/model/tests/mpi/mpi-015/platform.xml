<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="smpi/allreduce" value="rdb"/>
<prop id="smpi/alltoall" value="ring"/>
<prop id="smpi/bcast" value="flattree"/>
<prop id="smpi/reduce" value="binomial"/>
<prop id="smpi/async-small-thresh" value="30000"/>
<prop id="smpi/send-is-detached-thresh" value="300000"/>
<prop id="smpi/os" value="0:2e-5:1e-9;4000:6e-5:5e-10"/>
</config>
<cluster id="c" prefix="n" suffix="" radical="0-4" speed="1Gf" bw="1Gbps" lat="20us" loopback_bw="5GBps" loopback_lat="1us"/>
</platform>

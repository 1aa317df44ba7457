<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="smpi/alltoall" value="bruck"/>
<prop id="smpi/reduce" value="binomial"/>
<prop id="smpi/send-is-detached-thresh" value="30000"/>
<prop id="smpi/ois" value="0:1e-5:2e-10"/>
</config>
<cluster id="c" prefix="n" suffix="" radical="0-1" speed="1Gf" bw="1Gbps" lat="20us" loopback_bw="5GBps" loopback_lat="1us" bb_bw="2Gbps" bb_lat="10us"/>
</platform>

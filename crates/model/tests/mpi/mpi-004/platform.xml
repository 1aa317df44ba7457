<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
</config>
<cluster id="c" prefix="n" suffix="" radical="0-4" speed="1Gf" bw="1Gbps" lat="20us" loopback_bw="5GBps" loopback_lat="1us"/>
</platform>

<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-1" speed="706Mf" core="1" bw="533.1Mbps" lat="20.96ms" sharing_policy="SPLITDUPLEX" topology="DRAGONFLY" topo_parameters="1,1;1,1;2,2;1" loopback_bw="69318.4kBps" loopback_lat="471us" limiter_link="284.2MBps"/>
</zone>
</platform>

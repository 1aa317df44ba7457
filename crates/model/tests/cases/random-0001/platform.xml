<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/crosstraffic" value="0"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-4" speed="2324Mf" core="2" bw="185.5MiBps" lat="109us" sharing_policy="SHARED" bb_bw="179.4MiBps" bb_lat="23.15ms" limiter_link="158.7MBps" loopback_bw="27937.3kBps" loopback_lat="860us"/>
</zone>
</platform>

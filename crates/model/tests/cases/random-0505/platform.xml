<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-5" speed="1865Mf" core="3" bw="89791.7kBps" lat="25us" sharing_policy="FATPIPE" bb_bw="788.3Mbps" bb_lat="14.64ms" limiter_link="133.9MBps"/>
</zone>
</platform>

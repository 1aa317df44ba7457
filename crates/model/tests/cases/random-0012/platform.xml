<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/crosstraffic" value="0"/>
<prop id="network/TCP-gamma" value="600000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Vivaldi">
<peer id="h002" speed="1Gf" bw_in="95318.6kBps" bw_out="479.4Mbps" coordinates="-20 3 10"/>
<peer id="h003" speed="1Gf" bw_in="1601.2Mbps" bw_out="213365.9kBps" coordinates="18 -6 15"/>
<peer id="h004" speed="1Gf" bw_in="205.2MBps" bw_out="293.9MiBps" coordinates="3 -10 1"/>
<peer id="h005" speed="1Gf" bw_in="36.5MiBps" bw_out="40.9MiBps" coordinates="1 5 -15"/>
<peer id="h006" speed="1Gf" bw_in="277.3MBps" bw_out="45.5MiBps" coordinates="7 8 -13"/>
</zone>
</zone>
</platform>

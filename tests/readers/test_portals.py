"""Small files, written here in the layouts of utilities and their portals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dkernel import inspect
from tests.readers.reading import put, stored

HALF_HOURS = [f"{end // 2 % 24}:{end % 2 * 30:02d}" for end in range(1, 49)]
DAY = ",".join(map(str, range(48)))
NAN = np.nan

# The text, the flags, and then the first interval in UTC, the step, the unit and each meter's values.
EXPORTS = {
    "octopus": (
        "Consumption (kwh), Estimated Cost Inc. Tax (p), Standing Charge Inc. Tax (p), Start, End\n"
        "0.125, 3.1, 1.0, 2024-07-01T00:00:00+01:00, 2024-07-01T00:30:00+01:00\n"
        "0.25, 6.2, 1.0, 2024-07-01T00:30:00+01:00, 2024-07-01T01:00:00+01:00\n",
        {},
        ("2024-06-30 23:00", "30min", "kWh", {"in": [0.125, 0.25]}),
    ),
    "pge": (
        '\ufeff\nName,A CUSTOMER\nAddress,"1 MAIN ST, TOWN CA 90000"\nAccount Number,1234567890\nService,Service 1\n\n'
        "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES\n"
        "Electric usage,2024-01-15,00:00,00:14,0.31,0.00,$0.11,\n"
        "Electric usage,2024-01-15,00:15,00:29,0.27,0.00,$0.09,* estimated\n",
        {"timezone": "America/Los_Angeles"},
        ("2024-01-15 08:00", "15min", "kWh", {"in": [0.31, 0.27]}),
    ),
    "green button by day": (
        'Energy Usage Information\n"For location: 1 MAIN ST"\n\n'
        "Data for period starting: 2024-01-15 00:00:00  for 24 hours\n"
        "Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality\n"
        '"2024-01-15 23:00:00\xa0to 2024-01-16 00:00:00","0.530",""\n\n'
        "Data for period starting: 2024-01-16 00:00:00  for 24 hours\n"
        "Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality\n"
        '"2024-01-16 00:00:00\xa0to 2024-01-16 01:00:00","0.410",""\n',
        {},
        ("2024-01-15 23:00", "1h", "kWh", {"in": [0.53, 0.41]}),
    ),
    "green button with a duration": (
        "Meter Number,05123\nReading Start,1/15/2024 00:00\nReading End,1/15/2024 23:45\nTotal Usage,3\nUOM,kWh\n"
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net\n"
        '"05123","1/15/2024","11:45 AM","15","1.0","","1.0"\n"05123","1/15/2024","12:00 PM","15","2.0","","2.0"\n',
        {},
        ("2024-01-15 11:45", "15min", "kWh", {"05123": [1, 2]}),
    ),
    "enedis": (
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur physique;Unite;Pas en minutes\n"
        "01234567890123;Courbe de charge;15/01/2024;16/01/2024;Energie active;W;\nHorodate;Valeur\n"
        "2024-01-15T00:30:00+01:00;412\n2024-01-15T01:00:00+01:00;1388\n",
        {},
        ("2024-01-14 23:00", "30min", "W", {"01234567890123": [412, 1388]}),
    ),
    "fluvius": (
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Metertype;Register;Volume;Eenheid;"
        "Validatiestatus;Omschrijving\n"
        + "".join(
            f'15-01-2024;{start}:00;15-01-2024;{end}:00;="5414";1SAG11;Digitale meter;{register};{value};kWh;'
            "Uitgelezen;\n"
            for start, end, register, value in [
                ("06:45", "07:00", "Afname Nacht", "0,101"),
                ("06:45", "07:00", "Injectie Nacht", "0,000"),
                ("07:00", "07:15", "Afname Dag", "0,202"),
                ("07:00", "07:15", "Injectie Dag", "0,010"),
            ]
        ),
        {"timezone": "Europe/Brussels"},
        ("2024-01-15 05:45", "15min", "kWh", {"5414:Afname": [0.101, 0.202], "5414:Injectie": [0, 0.01]}),
    ),
    "esb, newest first across the autumn change": (
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time\n"
        + "".join(
            f"10001234567,000000000024,{6 - row},Active Import Interval (kW),27-10-2024 {end}\n"
            for row, end in enumerate(["02:00", "01:30", "01:00", "01:30", "01:00", "00:30"])
        ),
        {"timezone": "Europe/Dublin"},
        ("2024-10-26 23:00", "30min", "kW", {"10001234567": [1, 2, 3, 4, 5, 6]}),
    ),
    "elhub": (
        "Fra;Til;KWH 60 Forbruk;Kvalitet\n15.01.2024 00:00;15.01.2024 01:00;1,234;Avlest\n"
        "15.01.2024 01:00;15.01.2024 02:00;2,345;Avlest\n",
        {"timezone": "Europe/Oslo", "meter": "cabin"},
        ("2024-01-14 23:00", "1h", "kWh", {"cabin": [1.234, 2.345]}),
    ),
    "datadis, 24:00": (
        "cups;fecha;hora;consumo_kWh;metodoObtencion;energiaVertida_kWh\n"
        "ES01;2024/01/15;23:00;0,1;Real;0\nES01;2024/01/15;24:00;0,2;Real;0\nES01;2024/01/16;01:00;0,3;Real;0\n",
        {"timezone": "Europe/Madrid"},
        ("2024-01-15 21:00", "1h", "kWh", {"ES01": [0.1, 0.2, 0.3]}),
    ),
    "hours numbered to 25": (
        "CUPS;Fecha;Hora;AE_kWh;REAL/ESTIMADO\n" + "".join(f"ES01;27/10/2024;{h};{h},5;R\n" for h in range(1, 26)),
        {"timezone": "Europe/Madrid"},
        ("2024-10-26 22:00", "1h", "kWh", {"ES01": np.arange(1, 26) + 0.5}),
    ),
    "settlement periods on a short day": (
        "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND\n" + "".join(f"31-MAR-2024,{p},{p}\n" for p in range(1, 47)),
        {"timezone": "Europe/London"},
        ("2024-03-31 00:00", "30min", None, {"ND": range(1, 47)}),
    ),
    "uci": (
        '"";"MT_001";"MT_002"\n"2011-01-01 00:15:00";0;22,75\n"2011-01-01 00:30:00";3,5;21\n',
        {"stamps": "end"},
        ("2011-01-01 00:00", "15min", None, {"MT_001": [0, 3.5], "MT_002": [22.75, 21]}),
    ),
    "ausgrid": (
        f'"Solar home data. Read the notes first."{"," * 53}\n'
        f"Customer,Generator Capacity,Postcode,Consumption Category,date,{','.join(HALF_HOURS)},Row Quality\n"
        f"1,3.78,2076,GC,1-Jul-12,{DAY},\n1,3.78,2076,GG,1-Jul-12,{DAY},NA\n",
        {"timezone": "Australia/Sydney"},
        ("2012-06-30 14:00", "30min", None, {"1:GC": range(48), "1:GG": range(48)}),
    ),
    "cer": (
        "1392 19503 0.14\n1392 19504 0.138\n1951 19503 1.5\n",
        {},
        ("2009-07-14 00:00", "30min", None, {"1392": [0.14, 0.138], "1951": [1.5, NAN]}),
    ),
    "cer, 50 slots": (
        "".join(f"1000 298{slot:02d} {slot}\n" for slot in range(1, 51)),
        {},
        ("2009-10-24 23:00", "30min", None, {"1000": range(1, 51)}),
    ),
    "nem12 in Wh, with null intervals and a reactive channel": (
        f"100,NEM12,202401160000,A,B\n200,NMI1,E1Q1,1,E1,N1,S1,WH,30,\n300,20240115,{DAY},V,,,20240116000000,\n"
        f"400,1,46,A,,\n400,47,47,N,,\n400,48,48,A,,\n200,NMI1,E1Q1,2,Q1,,S1,kVArh,30,\n300,20240115,{DAY},A,,,,\n900\n",
        {"timezone": "Australia/Sydney"},
        ("2024-01-14 14:00", "30min", "Wh", {"NMI1:E1": [*range(46), NAN, 47]}),
    ),
    "german, with account lines, units and a total": (
        "Lastgang\nZählpunkt:;DE0001\nZeitraum:;15.01.2024 - 16.01.2024\n\nDatum;Uhrzeit;Wert;Status\n;;kW;\n"
        "15.01.2024;00:00;1.204,5;W\n15.01.2024;00:15;-;F\n15.01.2024;00:30;998,0;W\n;;;\nSumme;;2.202,5;\n".encode(
            "cp1252"
        ),
        {"step": "15min"},
        ("2024-01-15 00:00", "15min", "kW", {"DE0001": [1204.5, NAN, 998]}),
    ),
    "a range of clock times": (
        "date,time,kWh\n2024-01-15,04:00-05:00,1\n2024-01-15,05:00-06:00,2\n",
        {},
        ("2024-01-15 04:00", "1h", "kWh", {"in": [1, 2]}),
    ),
    "a column of zone names": (
        "Time Stamp,Time Zone,Name,PTID,Load\n11/03/2024 01:00:00,EST,WEST,61752,2\n"
        "11/03/2024 01:00:00,EDT,WEST,61752,1\n",
        {"dayfirst": False},
        ("2024-11-03 05:00", "1h", None, {"WEST": [1, 2]}),
    ),
    "a heading in UTC beats the store's zone": (
        "Time (UTC),a\n2024-07-01 00:00,1\n2024-07-01 01:00,2\n",
        {"timezone": "Europe/London"},
        ("2024-07-01 00:00", "1h", None, {"a": [1, 2]}),
    ),
    "a fixed clock in a local store": (
        "time,a\n2024-07-01 00:00,1\n2024-07-01 01:00,2\n",
        {"timezone": "Europe/Zurich", "clock": "Etc/GMT-1"},
        ("2024-06-30 23:00", "1h", None, {"a": [1, 2]}),
    ),
    "whole loads under headings that could be of ids": (
        "time,house,shop\n2024-01-15 00:00,1,3\n2024-01-15 01:00,2,4\n",
        {},
        ("2024-01-15 00:00", "1h", None, {"house": [1, 2], "shop": [3, 4]}),
    ),
    "ids that look like no value": (
        "meter,time,a\nNA,2024-01-15 00:00,1\nNA,2024-01-15 01:00,2\n",
        {},
        ("2024-01-15 00:00", "1h", None, {"NA": [1, 2]}),
    ),
    "midnight that closes its own date": (
        "Date,Time,kWh\n" + "".join(f"15/01/2024,{end},{slot}\n" for slot, end in enumerate(HALF_HOURS)),
        {},
        ("2024-01-15 00:00", "30min", "kWh", {"in": range(48)}),
    ),
    "from and to dates in the last hour of a day": (
        "From date,From time,To date,To time,kWh\n15/01/2024,23:00,15/01/2024,23:30,1\n"
        "15/01/2024,23:30,16/01/2024,00:00,2\n",
        {},
        ("2024-01-15 23:00", "30min", "kWh", {"in": [1, 2]}),
    ),
    "sites named like units, times and months": (
        "time,WH 1,Day Centre,MO\n2024-01-15 00:00,1,45000,3\n2024-01-15 01:00,4,45001,6\n",
        {"unit": "kWh"},
        ("2024-01-15 00:00", "1h", "kWh", {"WH 1": [1, 4], "Day Centre": [45000, 45001], "MO": [3, 6]}),
    ),
    "no header": (
        "007,2024-01-15 00:00,1\n007,2024-01-15 01:00,2\n",
        {},
        ("2024-01-15 00:00", "1h", None, {"007": [1, 2]}),
    ),
    "ids under an unknown heading": (
        "Kohde;Aika;Kulutus\nA;15.1.2024 0.00;1\nB;15.1.2024 0.00;3\nA;15.1.2024 1.00;2\nB;15.1.2024 1.00;4\n",
        {},
        ("2024-01-15 00:00", "1h", None, {"A": [1, 2], "B": [3, 4]}),
    ),
    "a unit after each number": (
        "Start,Usage,Cost\n2024-01-15 00:00,0.5 kWh,$0.10\n2024-01-15 01:00,1.5 kWh,$0.30\n",
        {},
        ("2024-01-15 00:00", "1h", "kWh", {"in": [0.5, 1.5]}),
    ),
    "a range of hours": (
        "Date,Hour,a\n15.01.2024,22-23,1\n15.01.2024,23-24,2\n",
        {},
        ("2024-01-15 22:00", "1h", None, {"a": [1, 2]}),
    ),
    "hours under an unknown heading": (
        "Kuup,Tund,a\n" + "".join(f"2024-01-{15 + i // 24},{i % 24 + 1},{i}\n" for i in range(30)),
        {},
        ("2024-01-15 00:00", "1h", None, {"a": range(30)}),
    ),
    "areas within zones": (
        "time,zone,load_area,mw\n"
        + "".join(f"2024-01-15 0{h}:00,{z},{a},{h}\n" for h in range(3) for z, a in ("Ax", "Ay", "Bz")),
        {},
        ("2024-01-15 00:00", "1h", "MW", dict.fromkeys("xyz", range(3))),
    ),
    "OBIS codes": (
        "Zeit;1-1:1.29.0;1-1:2.29.0;1-1:5.29.0\n15.01.2024 00:00;1;0;7\n15.01.2024 00:15;2;0;7\n",
        {"meter": "m"},
        ("2024-01-15 00:00", "15min", None, {"m": [1, 2]}),
    ),
    "a publisher that keeps to one clock": (
        "REGION,SETTLEMENTDATE,TOTALDEMAND\nX1,2024/01/15 10:30:00,1\nX1,2024/01/15 11:00:00,2\n",
        {"timezone": "Australia/Sydney"},
        ("2024-01-15 00:00", "30min", None, {"X1": [1, 2]}),
    ),
    "the same, and saying so": (
        "# HH: time in UT\n# STN,YYYYMMDD,HH,a\n7,20240715,1,5\n7,20240715,2,6\n",
        {"timezone": "Europe/Amsterdam", "step": "1h"},
        ("2024-07-15 00:00", "1h", None, {"7": [5, 6]}),
    ),
    "sites named like other things": (
        "time,meter 1,Price Hall,Madrid,Total\n2024-01-15 00:00,1,2,3,6\n2024-01-15 01:00,4,5,6,15\n",
        {},
        ("2024-01-15 00:00", "1h", None, {"meter 1": [1, 4], "Price Hall": [2, 5], "Madrid": [3, 6]}),
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_its_meters_times_unit_and_values(tmp_path, name):
    content, options, (first, step, unit, meters) = EXPORTS[name]
    put(tmp_path, content, **options)
    found, summary = stored(tmp_path), inspect(tmp_path / "s.zarr")
    assert (found.index[0], summary.step, summary.unit) == (pd.Timestamp(first), step, unit)
    assert list(found) == list(meters)
    assert_allclose(found.T, [list(values) for values in meters.values()])

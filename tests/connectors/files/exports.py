"""One made-up test and one made-up spectrum, written as each vendor writes them."""

import io
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd

from btpf.events import SAMPLE_COLUMNS, Samples, Sweep
from connectors.files.bdf import write_bdf
from connectors.files.settings import FileSettings

START = datetime(2024, 3, 25, 22, 0, tzinfo=UTC)
SETTINGS = FileSettings(timezone="UTC")
INTERVAL_S = 180


@dataclass(frozen=True)
class Sample:
    number: int
    cycle: int
    step: int
    kind: str
    time_s: float
    step_s: float
    current_a: float
    voltage_v: float
    step_ah: float
    cycle_charge_ah: float
    cycle_discharge_ah: float
    charge_ah: float
    discharge_ah: float

    @property
    def clock(self):
        return START + timedelta(seconds=self.time_s)

    @property
    def net_ah(self):
        return self.charge_ah - self.discharge_ah

    def word(self, rest, charge, discharge):
        return {"R": rest, "C": charge, "D": discharge}[self.kind]


def make_test(cycles=3, top_v=4.2):
    """Rest, charge at 1 A, rest and discharge at 2 A. Each cycle holds 0.1 Ah less than the one before."""
    samples, time_s, total = [], 0, {"C": 0.0, "D": 0.0, "R": 0.0}
    for cycle in range(1, cycles + 1):
        count, at_start = 12 - cycle, dict(total)
        steps = [("R", 0.0, 3, 3.2, 3.25), ("C", 1.0, 2 * count, 3.4, top_v), ("R", 0.0, 3, 4.15, 4.1)]
        for step, (kind, current_a, rows, first_v, last_v) in enumerate([*steps, ("D", -2.0, count, 3.95, 3.0)], 1):
            for row, voltage_v in enumerate(np.linspace(first_v, last_v, rows).round(4).tolist(), 1):
                time_s += INTERVAL_S
                passed_ah = abs(current_a) * INTERVAL_S / 3600
                total[kind] = round(total[kind] + passed_ah, 9)
                capacities = (row * passed_ah, *(total[it] - at_start[it] for it in "CD"), total["C"], total["D"])
                row_start = (len(samples) + 1, cycle, step, kind, time_s, row * INTERVAL_S, current_a, voltage_v)
                samples.append(Sample(*row_start, *(round(value, 9) for value in capacities)))
    return samples


TEST = make_test()
FREQUENCY_HZ = np.logspace(4, -1, 11)
SPECTRA = [0.02 + (0.03 + 0.01 * age) / (1 + 2j * np.pi * FREQUENCY_HZ * 0.01) for age in range(3)]


def hms(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def table(header, row, *, title="", separator=",", samples=TEST, comma=False):
    """The header and the row are written with | between their fields."""
    rows = (row(sample).replace(".", ",") if comma else row(sample) for sample in samples)
    return title + "".join(f"{line}\n".replace("|", separator) for line in (header, *rows))


def plain(samples=TEST):
    header = "Test Time / s|Voltage / V|Current / A|Unix Time / s"
    return table(header, lambda s: f"{s.time_s}|{s.voltage_v}|{s.current_a}|{s.clock.timestamp()}", samples=samples)


def arbin(samples=TEST):
    return table(
        "Data_Point|Test_Time(s)|Date_Time|Step_Time(s)|Step_Index|Cycle_Index|Current(A)|Voltage(V)|"
        "Charge_Capacity(Ah)|Discharge_Capacity(Ah)|Aux_Temperature_1 (C)",
        lambda s: (
            f"{s.number}|{s.time_s}|{s.clock:%m/%d/%Y %H:%M:%S}.000|{s.step_s}|{s.step}|{s.cycle}|{s.current_a}|"
            f"{s.voltage_v}|{s.cycle_charge_ah}|{s.cycle_discharge_ah}|25.5"
        ),
        samples=samples,
    )


def neware_in_levels(headers, step_row, record, *, shared_line):
    lines = list(headers)
    for sample in TEST:
        if sample.step_s == INTERVAL_S:
            step = step_row(sample)
            cycle = f"{sample.cycle},1.1,1.1"
            lines += [step] if sample.step > 1 else [cycle + step] if shared_line else [cycle, step]
        lines.append(record(sample))
    return "\n".join(lines) + "\n"


def novonix(samples):
    return table(
        "Date and Time|Cycle Number|Step Number|Run Time (h)| Step Time (h)|Current (A)|Potential (V)|Capacity (Ah)",
        lambda s: (
            f"{s.clock:%m/%d/%Y %I:%M:%S %p}|{s.cycle}|{s.step}|{s.time_s / 3600:.7f}|{s.step_s / 3600:.7f}|"
            f"{s.current_a}|{s.voltage_v}|{s.net_ah:.8f}"
        ),
        title="[Summary]\nNovonix\nChannel: 3\n[End Summary]\n[Protocol]\n[1: Charge, 1, 4.2]\n[Data]\n",
        samples=samples,
    )


CYCLER_FILES = {
    "arbin_mits_7": arbin(),
    "arbin_database": table(
        "Data_Point|Test_Time|DateTime|Step_Index|Cycle_Index|Current|Voltage|Charge_Capacity|Discharge_Capacity",
        lambda s: (
            f"{s.number}|{s.time_s}|{s.clock.timestamp():.0f}|{s.step}|{s.cycle}|{s.current_a}|{s.voltage_v}|"
            f"{s.charge_ah}|{s.discharge_ah}"
        ),
    ),
    "maccor_days": table(
        "Rec#|Cyc#|Step|TestTime|StepTime|mAmp-hr|mAmps|Volts|State|ES|DPt Time|",
        lambda s: (
            f"{s.number}|{s.cycle}|{s.step}|  0d {hms(s.time_s)}|  0d {hms(s.step_s)}|{s.step_ah * 1000:,.2f}|"
            f"{abs(s.current_a) * 1000:,.2f}|{s.voltage_v}|{s.kind}|5|{s.clock:%m/%d/%Y %H:%M:%S}"
        ),
        title="Today's Date:\t28 March 2024\nProcedure:\tageing.000\n",
        separator="\t",
    ),
    "maccor_minutes": table(
        "Rec|Cycle P|Cycle C|Step|TestTime|StepTime|Cap. [Ah]|Current [A]|Voltage [V]|Md|ES|DPT Time\n",
        lambda s: (
            f"{s.number}|0|{s.cycle}|{s.step}|{s.time_s / 60:.6f}|{s.step_s / 60:.6f}|{s.step_ah:.8f}|"
            f"{abs(s.current_a):.8f}|{s.voltage_v}|{s.kind}|5|{s.clock:%d/%m/%Y %H:%M:%S}"
        ),
        title="Name:\tcell.012\nSCap\t1,100\n\n",
        separator="\t",
        comma=True,
    ),
    "maccor_colons": table(
        "Rec#|Cycle P|Step|Test Time|Step Time|Capacity (AHr)|Current (A)|Voltage (V)|MD|ES|DPT",
        lambda s: (
            f"{s.number}|{s.cycle}|{s.step}|:0:{hms(s.time_s)}|:0:{hms(s.step_s)}|{s.step_ah}|{-s.current_a}|"
            f"{s.voltage_v}|{s.kind}|1|{s.clock:%d-%b-%y %I:%M:%S %p}"
        ),
    ),
    "neware_records": table(
        "DataPoint|Cycle Index|Step Index|Step Type|Time|Total Time|Current(µA)|Voltage(V)|Capacity(mAh)|"
        "Spec. Cap.(mAh/g)|Date",
        lambda s: (
            f"{s.number}|{s.cycle}|{s.step}|{s.word('Rest', 'CC Chg', 'CC DChg')}|{hms(s.step_s)}|{hms(s.time_s)}|"
            f"{s.current_a * 1e6}|{s.voltage_v}|{s.step_ah * 1000:.3f}|99.5|{s.clock:%Y-%m-%d %H:%M:%S}"
        ),
    ),
    "neware_chinese": table(
        "记录序号|状态|循环|步次|电流(mA)|电压(mV)|容量(mAh)|相对时间(h:min:s.ms)|绝对时间",
        lambda s: (
            f"{s.number}|{s.word('搁置', '恒流充电', '恒流放电')}|{s.cycle}|{s.step}|{abs(s.current_a) * 1000}|"
            f"{s.voltage_v * 1000:.1f}|{s.step_ah * 1000:.3f}|{hms(s.step_s)}.000|{s.clock:%Y/%m/%d %H:%M:%S}"
        ),
    ),
    "neware_levels": neware_in_levels(
        [
            "Cycle Index,Chg. Cap.(Ah),DChg. Cap.(Ah)",
            ",Step Index,Step Number,Step Type,Step Time,End Voltage(V)",
            ",,DataPoint,Time,Total Time,Current(A),Voltage(V),Capacity(Ah),Date,T1(?)",
        ],
        lambda s: f",{s.step},{s.number},{s.word('Rest', 'CC Chg', 'CC DChg')},01:00:00,3.5",
        lambda s: (
            f",,{s.number},{hms(s.step_s)},{hms(s.time_s)},{s.current_a},{s.voltage_v},{s.step_ah},"
            f"{s.clock:%Y-%m-%d %H:%M:%S},25.5"
        ),
        shared_line=True,
    ),
    "neware_bts_7": neware_in_levels(
        [
            '"Cycle ID","Cap_Chg(mAh)","Cap_DChg(mAh)"',
            ',"Step ID","Step Name","Step Time(h:min:s.ms)"',
            ',,"Record ID","Time(h:min:s.ms)","Voltage(V)","Current(mA)","Realtime","Capacitance_Chg(mAh)",'
            '"Capacitance_DChg(mAh)"',
        ],
        lambda s: f",\t{s.step},{s.word('Rest', 'CC_Chg', 'CC_DChg')},1:00:00.000",
        lambda s: (
            f",,\t{s.number},\t{hms(s.step_s)}.000,{s.voltage_v},{s.current_a * 1000},\t{s.clock:%Y-%m-%d %H:%M:%S},"
            f"{s.step_ah * 1000 * (s.kind == 'C'):.3f},{s.step_ah * 1000 * (s.kind == 'D'):.3f}"
        ),
        shared_line=False,
    ),
    "biologic": table(
        "mode|ox/red|Ns|time/s|control/V/mA|Ewe/V|<I>/mA|(Q-Qo)/mA.h|cycle number|Temperature/°C|",
        lambda s: (
            f"{s.word(3, 1, 1)}|0|{s.step}|{s.time_s:.7E}|{s.current_a * 1000:.7E}|{s.voltage_v:.7E}|"
            f"{s.current_a * 1000:.7E}|{s.net_ah * 1000:.7E}|{s.cycle:.7E}|25.5"
        ),
        title=f"EC-Lab ASCII FILE\nNb header lines : 5\n\nAcquisition started on : {START:%m/%d/%Y %H:%M:%S}.000\n",
        separator="\t",
        comma=True,
    ),
    "biologic_without_current": table(
        "mode|Ns|time/s|control/V/mA|Ewe/V|(Q-Qo)/C",
        lambda s: f"{s.word(3, 2, 1)}|{s.step}|{s.time_s}|{s.word(0, 4.2, -2000)}|{s.voltage_v}|{s.net_ah * 3600:.3f}",
        separator="\t",
    ),
    "basytec": table(
        "~Time[h]|DataSet|t-Step[h]|Line|Command|U[V]|I[A]|Ah[Ah]|Ah-Step|T1[°C]|Cyc-Count|State",
        lambda s: (
            f"{s.time_s / 3600}|{s.number}|{s.step_s / 3600}|{s.step}|{s.word('Pause', 'Charge', 'Discharge')}|"
            f"{s.voltage_v}|{s.current_a}|{s.net_ah:.6f}|{s.step_ah}|25.5|{s.cycle}|1"
        ),
        title=f"~Resultfile from Basytec Battery Test System\n~Start of Test: {START:%d.%m.%Y %H:%M:%S}\n~\n",
        separator=" ",
    ),
    "novonix_resumed": novonix(TEST[:50]) + novonix(TEST[50:]),
    "landt": table(
        "Record|Cycle-Index|Step-Index|TestTime|Current/mA|Capacity/mAh|Voltage/V|State|SysTime",
        lambda s: (
            f"{s.number}|{s.cycle}|{s.step}|0-{hms(s.time_s)}|{s.current_a * 1000}|{s.step_ah * 1000:.1f}|"
            f"{s.voltage_v}|{s.word('R', 'C_CC', 'D_CC')}|{s.clock:%Y/%m/%d %H:%M:%S}|"
        ),
        title="cell id: ,,,\n",
    ),
    "digatron": table(
        "Time Stamp|Step|Status|Prog Time|Step Time|Cycle|Voltage|Current|Capacity|\n||||||[V]|[mA]|[Ah]|",
        lambda s: (
            f"{s.clock:%m/%d/%Y %I:%M:%S %p}|{s.step}|{s.word('PAU', 'CHA', 'DCH')}|{hms(s.time_s)}.000|"
            f"{hms(s.step_s)}.000|{s.cycle}|{s.voltage_v}|{s.current_a * 1000}|{s.net_ah:.5f}|"
        ),
        title="\nMeasurement ID,7\nNominal Voltage, 3.7\n\0\n",
    ),
    "digatron_units_after_hashes": table(
        "Step|Status|Timestamp|Program Duration#s|Cycle|Voltage#V|Current#A|AhCha#Ah|AhDch#Ah",
        lambda s: (
            f"{s.step}|{s.word('PAU', 'CHA', 'DCH')}|{s.clock + timedelta(hours=1):%Y-%m-%dT%H:%M:%S}+01:00|"
            f"{s.time_s}|{s.cycle}|{s.voltage_v}|{s.current_a}|{s.charge_ah}|{s.discharge_ah}"
        ),
    ),
    "battery_archive": table(
        "Date_Time|Test_Time (s)|Cycle_Index|Current (A)|Voltage (V)|Charge_Capacity (Ah)|Discharge_Capacity (Ah)|"
        "Environment_Temperature (C)|Cell_Temperature (C)",
        lambda s: (
            f"{s.clock:%Y-%m-%d %H:%M:%S}|{s.time_s}|{s.cycle}.0|{s.current_a}|{s.voltage_v}|{s.cycle_charge_ah}|"
            f"{s.cycle_discharge_ah}||"
        ),
    ),
    "novonix_in_quotes": re.sub(r"(?m)^.*,.*$", lambda line: f'"{line[0]}"', novonix(TEST)),
    "chroma": table(
        "循環|工步|工步種類|實際開始時間|執行時間(毫秒)|電壓(V)|電流(A)|電量(Ah)|狀態|Aux T1",
        lambda s: (
            f"{s.cycle}|{s.step}|{s.word('靜置', 'CC-CV充電', 'CC放電')}|{s.clock:%Y/%m/%d} "
            f"{'下午' if s.clock.hour >= 12 else '上午'} {s.clock:%I:%M:%S}|{s.time_s * 1000}|{s.voltage_v}|"
            f"{s.current_a}|{s.step_ah * s.word(0, 1, -1)}|StepRunning|25.5"
        ),
    ),
    "gamry_curve": table(
        "|Pt|T|Vf|Im|Vu|Pwr|Temp|IERange|Over\n|#|s|V vs. Ref.|A|V|W|deg C|#|bits",
        lambda s: f"|{s.number}|{s.time_s}|{s.voltage_v:.5E}|{s.current_a:.5E}|0|0|25.5|11|...........",
        title=f"EXPLAIN\nTAG\tPWR800_CHARGE\nDATE\tLABEL\t{START:%d/%m/%Y}\tDate\nTIME\tLABEL\t{START:%H.%M.%S}\tTime\n"
        "CURVE\tTABLE\n",
        separator="\t",
    )
    + "STOPREASON\tLABEL\tVoltage Limit\tStop Reason\n",
    "repower": table(
        "Cycle ID|Step ID|Record ID|Step State|Work Step No|System Time|Relative Time(Sec)|Voltage(V)|Current(A)|"
        "Capacity(Ah)|CDS Temperature1(?)|MTV T5(?)|",
        lambda s: (
            f"{s.cycle} : {s.step} Step({s.number}--99): 0.000Ah [0.000Wh]||||||||||||\n"
            * (s.step_s == INTERVAL_S)
            + f"{s.cycle}|{s.step}|{s.number}|{s.word('Still', 'CC Charge', 'CC Discharge')}|{s.step}|"
            f"{s.clock:%Y-%m-%d %H:%M:%S}|{s.step_s}|{s.voltage_v}|{s.current_a}|{s.step_ah}|-67|25.5|"
        ),
    ),
    "biologic_three_electrodes": table(
        "mode|Ns|time/s|Ewe/V|<Ewe/V>|Ece/V|I/mA|<I>/mA|",
        lambda s: (
            f"{s.word(3, 1, 1)}|{s.step}|{s.time_s}|{(s.voltage_v + 0.125) * (s.kind == 'R')}|"
            f"{(s.voltage_v + 0.125) * (s.kind != 'R')}|0.125|{s.word(0, 1000, 0)}|{s.word(0, 0, -2000)}"
        ),
        title=f"EC-Lab ASCII FILE\nNb header lines : 4\nAcquisition started on : {START:%m.%d.%Y %H.%M.%S}\n",
        separator="\t",
    ),
    "pec": table(
        "Test|Cell ID|Step|Cycle|Total Time (Hours in hh:mm:ss.xxx)|Real Time|Voltage (mV)|Current (mA)|"
        "Charge Capacity (mAh)|Discharge Capacity (mAh)|Charge Capacity (mWh)|Cell surface temperature (°C)|",
        lambda s: (
            f"7|A07|{s.step}|{s.cycle}|{hms(s.time_s)}.000|{s.clock:%m/%d/%Y %H:%M:%S}|{s.voltage_v * 1000:.1f}|"
            f"{s.current_a * 1000}|{s.cycle_charge_ah * 1000:.1f}|{s.cycle_discharge_ah * 1000:.1f}|0|25.5|"
        ),
        title="Test:,7\nParameter names:,C-Rate (mAh),Mass (kg)\nStart Time:,03/25/2024 22:00:00\n",
    ),
    "bdf": plain(),
    "logger": table(
        "Date|Time|U (mV)|I (mA)",
        lambda s: f"{s.clock:%d.%m.%Y|%H:%M:%S}|{s.voltage_v * 1000:.1f}|{s.current_a * 1000:.0f}",
        separator=";",
    ),
    "admiral": table(
        "Step number|Step name|Elapsed Time (s)|Working Electrode (V)|Current (mA)|Cumulative Charge (mAh)",
        lambda s: f"{s.step}_1|Constant Current|{s.time_s}|{s.voltage_v}|{1000 * s.current_a}|{1000 * s.net_ah}",
    ),
    "bitrode": table(
        "Total Time|Cycle|Loop Counter #1|Step|Current|Voltage|Amp-Hours|Temperature A1|Mode|Real Time",
        lambda s: (
            f"{s.time_s}|{s.cycle}|1|{s.step}|{s.current_a}|{s.voltage_v}|{s.net_ah:.2f}|25|"
            f"{s.word('REST', 'CHRG', 'DCHG')}|{s.clock:%m/%d/%Y %I:%M:%S %p}"
        ),
    ),
    "three_columns": table("time_s|current_a|voltage_v", lambda s: f"{s.time_s}|{s.current_a}|{s.voltage_v}"),
}


def spectra(header, row, *, title="", end="", sweeps=1):
    rows = [row(number, f, z) for number in range(sweeps) for f, z in zip(FREQUENCY_HZ, SPECTRA[number], strict=True)]
    return title + "".join(f"{line}\n" for line in (header, *rows) if line) + end


EIS_FILES = {
    "biologic_eis": spectra(
        "freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\t|Z|/Ohm\t<Ewe>/V\t<I>/mA\t|I|/A\ttime/s\tcycle number",
        lambda n, f, z: f"{f:.7E}\t{z.real:.7E}\t{-z.imag:.7E}\t{abs(z):.7E}\t3.7\t0\t0.1\t{n * 100 + 1 / f}\t{n + 1}",
        sweeps=3,
    ),
    "gamry": spectra(
        "\tPt\tTime\tFreq\tZreal\tZimag\tIdc\tVdc\n\t#\ts\tHz\tohm\tohm\tA\tV",
        lambda n, f, z: f"\t1\t{1 / f:.4f}\t{f:.7g}\t{z.real:.7g}\t{z.imag:.7g}\t1E-006\t3.7",
        title="EXPLAIN\nDATE\tLABEL\t3/25/2024\tDate\nTIME\tLABEL\t22:00:00\tTime\n"
        "OCVCURVE\tTABLE\t1\n\tPt\tT\tVf\n\t#\ts\tV vs. Ref.\n\t0\t0.25\t3.7\nZCURVE\tTABLE\n",
        end="EXPERIMENTABORTED\tTOGGLE\tT\nFRACURVE\tTABLE\t1\n\tPt\tT\tV\tI\n\t#\tS\tV\tA\n\t0\t0.1\t3.7\t0.2\n",
    ),
    "zplot": spectra(
        "  Freq(Hz)\tAmpl\tBias\tTime(Sec)\tZ'(a)\tZ''(b)\tGD\nEnd Comments",
        lambda n, f, z: f"{f:.6E}\t1E-02\t0\t{1 / f:.6E}\t{z.real:.6E}\t{z.imag:.6E}\t0",
        title="ZPLOT2 ASCII\n  Date:  03-25-2024\n  Time:  22:00:00\n",
    ),
    "zplot_quoted": spectra(
        "\"  Freq (Hz)    Ampl     Bias   Time(Sec)   Z'(a)    Z''(b)    GD\"",
        lambda n, f, z: f"{f:.6E}, 0, 0, 0, {z.real:.6E}, {z.imag:.6E}, 0",
        title='"Z60W Data File: Version 1.1"\n""\n0,2,0,1,0.1,10000\n11\n',
    ),
    "autolab_nova": spectra(
        "Index;Frequency (Hz);Z' (Ω);-Z'' (Ω);Z (Ω);-Phase (°);Time (s)",
        lambda n, f, z: f"1;{f};{z.real};{-z.imag};{abs(z)};{-np.angle(z, deg=True)};{1 / f}".replace(".", ","),
    ),
    "versastudio": spectra(
        "Definition=Segment #, Point #, E(V), I(A), Elapsed Time(s), Frequency(Hz), Z Real, Z Imag, 0",
        lambda n, f, z: f"0,1,3.7,0,{1 / f:.4f},{f:.7g},{z.real:.7g},{z.imag:.7g}",
        title="TimeAcquired=10:00:00 PM\nDateAcquired=Monday, March 25, 2024\n<Segment1>\n",
        end="</Segment1>\n<Graph1>\n" + "".join(f"Limit{number},Value=0\n" for number in range(40)),
    ),
    "modulus_and_phase": spectra(
        "f [kHz],|Z| [mOhm],phase [rad]", lambda n, f, z: f"{f / 1000},{abs(z) * 1000},{np.angle(z)}", sweeps=3
    ),
    "no_header": spectra("", lambda n, f, z: f"{f:.9e},{z.real:.9e},{z.imag:.9e}", sweeps=3),
}
TEXT_FILES = CYCLER_FILES | EIS_FILES


def save(path, content, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return path


def converted(path, settings=SETTINGS):
    output = io.BytesIO()
    write_bdf(path, settings, output)
    return pd.read_csv(io.BytesIO(output.getvalue()))


def contents(events):
    """What events say, whatever their batching: each sample, and the last form of each sweep."""
    samples, sweeps = {}, {}
    for event in events:
        if isinstance(event, Samples):
            columns = [column.tolist() for name in SAMPLE_COLUMNS if (column := getattr(event, name)) is not None]
            for index, row in enumerate(zip(*columns, strict=True), event.index):
                assert samples.setdefault((event.cell_id, event.source, index), repr(row)) == repr(row)
        elif isinstance(event, Sweep):
            sweeps[event.cell_id, event.cycle, event.unix_time_s] = event.model_dump_json(
                exclude={"index", "replayed", "notify"}
            )
    return list(samples.items()), sweeps

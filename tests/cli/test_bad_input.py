from pathlib import Path

import pytest

REGION, EVALUATE = "region -M 3 -N 3", "evaluate -M 3 -N 3 --lambda-p 0.2"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("region -M 3", "'-N'"),
        ("region -M -1 -N 3", "-M must be a whole number"),
        ("region -M 2.5 -N 3", "-M must be a whole number"),
        ("region -M nan -N 3", "-M must be a number"),
        ("region -M 3 -N 1,,2", "-N must be a number"),
        ("region -M 10,000 -N 3", "-M takes commas only between values"),
        ("region -M 1e9 -N 3", "-M must be a whole number"),
        ("region -M 900 -N 900", "-M = 900 with N = 900 is too large"),
        ("region -M 1:100 -N 1:50", "-M makes a sweep of 5,000 cases"),
        ("region -M 300 -N 300 --points 300 --json", "--json would hold policies"),
        (f"{REGION} --delta 0,5", "--delta 0,5 is no valid list; for the number 0.5"),
        (f"{REGION} --delta 0,01", "--delta 0,01 is no valid list"),
        (f"{REGION} --delta '0,1 0,1'", "--delta takes decimal points"),
        (f"{REGION} --f_pd 1.5", "--f-pd must be a number from 0 to 1"),
        (f"{REGION} --lambda-p 0:1e-9:1", "--lambda-p is limited to"),
        (f"{REGION} --lambda-p 1:0", "--lambda-p needs a rising range"),
        (f"{REGION} --lambda-p 0.1 --points 5", "--points cannot go with --lambda-p"),
        (f"{REGION} --points 1e9", "--points must be a whole number"),
        (f"{REGION} --method best", "--method must be one of exact, grid, gradient, lp"),
        (f"{REGION} --levels 5", "--levels needs --method grid"),
        (f"{REGION} --method grid", "--levels = 3 in the full family makes 282,429,536,481"),
        (f"{REGION} --method grid --time-limit 0,5", "--time-limit takes one number"),
        (f"{REGION} --method grid --workers 0", "--workers must be a whole number"),
        (f"{REGION} --method grid --checkpoint no/file", "--checkpoint names a folder"),
        (f"{REGION} --method grid --checkpoint c.json -o c.json", "would overwrite --checkpoint"),
        ("region -M 1,2 -N 1 --method grid --checkpoint c", "--checkpoint holds one search"),
        (f"{REGION} --model coupled --method exact", "--method exact serves only the decoupled"),
        ("region -M 3,inf -N 3 --model coupled", "--model coupled needs finite M and N"),
        (f"{REGION} --max-delay 5", "--max-delay needs the coupled model"),
        (f"{REGION} --slots 10", "--slots needs --simulate"),
        (f"{REGION} --simulate --runs 1", "--runs must be a whole number"),
        (f"{REGION} -o out.xlsx", "--output must end in one of .csv, .json, .mat"),
        (f"{REGION} -o out.csv --plot no/plot.png", "--plot names a folder that does not exist"),
        (f"{REGION} --colour", "--colour"),
        (f"{REGION} --style ieee", "--style needs --plot"),
        (f"{REGION} --plot p.png --style apa", "--style must be one of default, ieee"),
        (f"{REGION} --plot p.png --size 3", "--size must be a width and a height"),
        (f"{REGION} --plot p.png --x speed", "--x must be one of M, N"),
        (f"{REGION} --plot p.png --y primary_delay", "--y primary_delay needs --model coupled"),
        (f"{REGION} --plot p.png --title '$x^$'", "--title cannot be typeset"),
        (f"{REGION} --plot p.png --title 吞吐量", "--title cannot be typeset"),
        (f"{EVALUATE} -a 1", "--policy FILE, or else both -a and -b"),
        (f"{EVALUATE} -a 2 -b 0", "-a must be from 0 to 1"),
        (f"{EVALUATE} -a 0,5 -b 0", "-a takes one number, with a decimal point"),
        (f"{EVALUATE} --policy none.csv", "--policy none.csv cannot be read"),
        (f"{EVALUATE} --policy p.csv -o p.csv", "would overwrite --policy"),
        ("compare -M 1,2 -N 1", "compare takes one network"),
        ("simulate -M 1 -N 1 --lambda-p .1 -a 1 -b 0 --lambda-s 2", "--lambda-s must be from 0"),
        ("figures out --format gif", "--format must be one of"),
    ],
)
def test_one_line_that_names_the_flag(run, command, message):
    status, out, err = run(command)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err
    assert not list(Path().iterdir())


def test_a_list_that_could_be_a_decimal_comma_is_not_read_quietly(run):
    outcome = run(f"{REGION} --delta 0,1 --points 2 --json")
    assert outcome.json()["network"]["delta"] == [0, 1]
    assert "--delta 0,1 is read as the two values 0 and 1" in outcome.err

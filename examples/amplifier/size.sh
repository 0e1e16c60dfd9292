#!/bin/sh
# Sizes the amplifier for the least power, with cp in pF from the E12 series. Run it in this folder.
qnstop run --command "ngspice -b {input}" --template amp.cir --files models.lib \
    --objective power --limit 'gain>=60' 'bandwidth>=1e7' 'peak<=1.05' \
    --bounds 'rc=500:1e4:log,re=5:500:log,rb=500:2e4:log,cp=220|270|330|390|470|560|680|820|1000|1200|1500|1800:ordered' \
    --max-evals 400 --skip-errors --log runs.csv "$@"

//! Lee's circuit routing, on a generated board of two layers. A transaction searches outwards from one pin
//! until it meets the other pin, and lays a track back along the shortest path.
//!
//! Each thread removes its oldest track when it lays a new track, so that the board never fills.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use ordino_stm::{Options, Transaction, VArray, read_only};
use rand::prelude::*;

use super::{Run, Variant};
use crate::measure::run_threads;
use crate::report::Report;

const SIDE: usize = 128;
const CELLS: usize = 2 * SIDE * SIDE;
/// The number of tracks on the board.
const TRACKS: usize = 120;
/// The greatest distance between a track's pins, along each axis.
const REACH: usize = 30;

/// Whether each cell has a track.
type Board = VArray<bool>;
type Track = Vec<usize>;

pub fn run(run: Run) -> Result<Vec<Report>> {
    let mut reports = run.on_each_variant(|variant| measure(run, variant, false))?;
    if run.variants {
        reports.push(measure(run, Variant::new("ordino-release", Options::new()), true)?);
    }
    Ok(reports)
}

fn measure(run: Run, variant: Variant, releases: bool) -> Result<Report> {
    let board = VArray::with_layout(vec![false; CELLS], variant.layout);
    let mut states = run.states(|_| (VecDeque::<Track>::new(), vec![0; CELLS]));
    let (tallies, elapsed) = run_threads(&mut states, run.duration, |state| {
        let (tracks, came_from) = &mut state.own;
        let corner = [(); 2].map(|()| state.rng.random_range(0..SIDE - REACH));
        let pins = [(); 2].map(|()| {
            let [x, y] = corner.map(|at| at + state.rng.random_range(0..=REACH));
            y * SIDE + x
        });
        let old = tracks.front().filter(|_| tracks.len() * run.threads >= TRACKS);
        let (track, aborts) = variant.run(|txn| {
            let track = search(txn, &board, pins, came_from);
            if releases {
                txn.release_reads();
                track.iter().for_each(|&cell| _ = txn.read(board.at(cell)));
            }
            track.iter().for_each(|&cell| txn.set(board.at(cell), true));
            old.into_iter().flatten().for_each(|&cell| txn.set(board.at(cell), false));
            track
        });
        if old.is_some() {
            tracks.pop_front();
        }
        tracks.push_back(track);
        Ok(aborts)
    })?;

    let mut laid: Vec<_> =
        states.iter().flat_map(|state| &state.own.0).flatten().copied().collect();
    laid.sort_unstable();
    let taken = |snapshot: &_| {
        (0..CELLS)
            .filter(|&cell| *ordino_stm::Snapshot::read(snapshot, board.at(cell)))
            .collect::<Vec<_>>()
    };
    ensure!(!laid.is_empty() && read_only(taken) == laid, "tracks cross, or one is lost");
    Report::new("lee", variant.name, &tallies, elapsed)
}

/// The shortest free path between the pins. The path is empty if there is none, or if the attempt is doomed.
fn search<'t>(
    txn: &mut Transaction<'t, '_>,
    board: &'t Board,
    [from, to]: [usize; 2],
    came_from: &mut [u32],
) -> Track {
    const UNSEEN: u32 = u32::MAX;
    if *txn.read(board.at(from)) || *txn.read(board.at(to)) {
        return Track::new();
    }
    came_from.fill(UNSEEN);
    came_from[from] = from as u32;
    let mut wave = VecDeque::from([from]);
    while came_from[to] == UNSEEN {
        let Some(cell) = wave.pop_front().filter(|_| !txn.is_doomed()) else { return Track::new() };
        for next in neighbours(cell) {
            if came_from[next] == UNSEEN && !*txn.read(board.at(next)) {
                came_from[next] = cell as u32;
                wave.push_back(next);
            }
        }
    }
    std::iter::successors(Some(to), |&cell| (cell != from).then(|| came_from[cell] as usize))
        .collect()
}

fn neighbours(cell: usize) -> impl Iterator<Item = usize> {
    let (x, y) = (cell % SIDE, cell / SIDE % SIDE);
    let steps = [
        (x > 0, CELLS - 1),
        (x + 1 < SIDE, 1),
        (y > 0, CELLS - SIDE),
        (y + 1 < SIDE, SIDE),
        (true, CELLS / 2),
    ];
    steps.into_iter().filter(|(possible, _)| *possible).map(move |(_, step)| (cell + step) % CELLS)
}

//! The handles to boxes: `VBox` for a single box, `VArray` for an array, `BoxRef` for a borrowed box of
//! either kind, and `InlineBox` for a box that is a field.

use std::fmt;
use std::sync::Arc;

use super::MemoryId;
use super::cell::Cell;

/// What a box can hold.
///
/// The collector may replace a value by its clone, so a clone must be as good as the original.
pub trait Value: Clone + Send + Sync + 'static {}

impl<T: Clone + Send + Sync + 'static> Value for T {}

/// How a box keeps its value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// Inline, beside one word. A commit extends the box to a list of versions. Once no snapshot needs
    /// an older version, the collector clones the value back inline.
    #[default]
    Adaptive,
    /// Always as a list of versions. A read follows a pointer, and the value is never cloned.
    Extended,
}

/// Cells, and what they have in common.
struct Cells<C> {
    memory: MemoryId,
    layout: Layout,
    cells: C,
}

/// A transactional variable: a value and, while a snapshot needs them, its older versions.
///
/// A clone is another handle to the same box.
pub struct VBox<T: 'static>(Arc<Cells<Cell<T>>>);

impl<T: Value> VBox<T> {
    pub(crate) fn within(memory: MemoryId, value: T, layout: Layout) -> Self {
        Self(Arc::new(Cells { memory, layout, cells: Cell::new(value, layout) }))
    }
}

impl<T> Clone for VBox<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> fmt::Debug for VBox<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "VBox({:p})", self.0)
    }
}

/// A box that is a field of a larger struct. To share the box, share the struct.
#[repr(C)]
pub struct InlineBox<T: 'static> {
    pub(super) memory: MemoryId,
    pub(super) cell: Cell<T>,
}

impl<T: Value> InlineBox<T> {
    pub(crate) fn within(memory: MemoryId, value: T) -> Self {
        Self { memory, cell: Cell::new(value, Layout::Adaptive) }
    }
}

/// A fixed number of boxes, side by side. Reads, writes and conflicts apply to each box separately. A
/// box takes one word more than its value while nobody is writing it.
///
/// A clone is another handle to the same boxes.
///
/// ```
/// use ordino_stm::{VArray, atomically};
///
/// let squares: VArray<u64> = (0..1000).map(|n| n * n).collect();
/// let sum = atomically(|txn| {
///     txn.set(squares.at(0), 7);
///     txn.read(squares.at(0)) + txn.read(squares.at(3))
/// });
/// assert_eq!(sum, 16);
/// ```
pub struct VArray<T: 'static>(Arc<Many<T>>);

/// Aligned, so that the reference count, which writers change, is not on the line that readers load.
#[repr(align(64))]
struct Many<T: 'static>(Cells<Box<[Cell<T>]>>);

impl<T: Value> VArray<T> {
    pub(crate) fn within(
        memory: MemoryId,
        values: impl Iterator<Item = T>,
        layout: Layout,
    ) -> Self {
        let cells = values.map(|value| Cell::new(value, layout)).collect();
        Self(Arc::new(Many(Cells { memory, layout, cells })))
    }
}

impl<T> VArray<T> {
    /// The number of boxes.
    pub fn len(&self) -> usize {
        self.0.0.cells.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// One of the boxes.
    ///
    /// # Panics
    /// If `index` is out of bounds.
    #[inline]
    pub fn at(&self, index: usize) -> BoxRef<'_, T> {
        let Cells { memory, cells, .. } = &self.0.0;
        BoxRef { memory: *memory, cell: &cells[index], owner: Owner::Many(self) }
    }

    /// Each of the boxes, in order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = BoxRef<'_, T>> + ExactSizeIterator {
        (0..self.len()).map(|index| self.at(index))
    }
}

impl<T> Clone for VArray<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> fmt::Debug for VArray<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "VArray({:p}, {} boxes)", self.0, self.len())
    }
}

/// A borrowed box: what `&vbox` or [`VArray::at`] stands for in a call.
pub struct BoxRef<'a, T: 'static> {
    pub(super) memory: MemoryId,
    pub(super) cell: &'a Cell<T>,
    owner: Owner<'a, T>,
}

enum Owner<'a, T: 'static> {
    One(&'a VBox<T>),
    Many(&'a VArray<T>),
}

impl<T> BoxRef<'_, T> {
    /// Something that keeps the cell alive.
    pub(super) fn owner(self) -> Arc<dyn Send + Sync> {
        match self.owner {
            Owner::One(vbox) => Arc::clone(&vbox.0) as _,
            Owner::Many(array) => Arc::clone(&array.0) as _,
        }
    }

    pub(super) fn layout(self) -> Layout {
        match self.owner {
            Owner::One(vbox) => vbox.0.layout,
            Owner::Many(array) => array.0.0.layout,
        }
    }
}

impl<'a, T> From<&'a VBox<T>> for BoxRef<'a, T> {
    #[inline]
    fn from(vbox: &'a VBox<T>) -> Self {
        Self { memory: vbox.0.memory, cell: &vbox.0.cells, owner: Owner::One(vbox) }
    }
}

impl<T> Clone for Owner<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Owner<'_, T> {}

impl<T> Clone for BoxRef<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for BoxRef<'_, T> {}

impl<T> fmt::Debug for BoxRef<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BoxRef({:p})", self.cell)
    }
}

//! Reads the little-endian structures that the guest hands to devices.

use nix::{Result, errno::Errno};
use std::ffi::CStr;
use zerocopy::FromBytes;

/// The bytes that have not been read yet.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(Errno::EINVAL)
    }

    pub fn read<T: FromBytes>(&mut self) -> Result<T> {
        T::read_from_bytes(self.bytes(size_of::<T>())?).map_err(|_| Errno::EINVAL)
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.read()
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.read()
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.read()
    }

    pub fn skip(&mut self, len: usize) -> Result<&mut Self> {
        self.bytes(len).map(|_| self)
    }

    pub fn string(&mut self) -> Result<&'a CStr> {
        let string = CStr::from_bytes_until_nul(self.0).map_err(|_| Errno::EINVAL)?;
        self.skip(string.count_bytes() + 1).map(|_| string)
    }
}
